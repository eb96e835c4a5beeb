"""The names that the package exports."""

from pathlib import Path

import pytest

import pymc_exactbox as xb


def test_every_public_name_loads_and_is_documented():
    page = (Path(__file__).parents[1] / "docs" / "api.md").read_text(encoding="utf-8")
    for name in xb.__all__:
        assert getattr(xb, name).__doc__
        assert f"`{name}" in page
    with pytest.raises(AttributeError, match="no attribute 'certfy'"):
        _ = xb.certfy
