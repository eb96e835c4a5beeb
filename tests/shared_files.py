"""Real data and reference results, from a `shared` folder beside the checkout."""

import functools
import importlib.util
import json
import os
from pathlib import Path

import pandas as pd
import pytest

SHARED = Path(__file__).resolve().parents[2] / "shared"


def path(relative):
    """A shared file. Its absence skips the test, except in CI, where it fails."""
    if not SHARED.is_dir():
        reason = "needs the real data in ../shared"
        if os.environ.get("CI"):
            pytest.fail(reason)
        pytest.skip(reason)
    return SHARED / relative


@functools.cache
def module(name):
    spec = importlib.util.spec_from_file_location(name, path(f"{name}.py"))
    loaded = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(loaded)
    return loaded


@functools.cache
def reference(name):
    return json.loads(path(f"reference/{name}.json").read_text())


def data(name):
    return pd.read_csv(path(f"data/{name}.csv"))


def cases(list_names):
    """Parameters that come from the shared files, or one that skips when they are absent."""
    return list(list_names()) if SHARED.is_dir() else ["shared-files-absent"]
