"""The version that is installed."""

from importlib.metadata import PackageNotFoundError, version

try:
    VERSION = version("pymc-exactbox")
except PackageNotFoundError:
    VERSION = "unknown"
