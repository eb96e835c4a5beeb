"""The names that the package exports."""

import subprocess
import sys
from pathlib import Path

import pytest

import pymc_exactbox as xb


def test_every_public_name_loads_and_is_documented():
    page = (Path(__file__).parents[1] / "docs" / "api.md").read_text(encoding="utf-8")
    for name in xb.__all__:
        assert getattr(xb, name).__doc__
        assert f"\n   {name}\n" in page
    with pytest.raises(AttributeError, match="no attribute 'certfy'"):
        _ = xb.certfy


def test_certify_waits_for_nothing_that_pymc_has_not_imported_for_it():
    job = (
        "import gc, sys, pymc, pymc_exactbox as xb; before = set(sys.modules); xb.certify;"
        "assert gc.isenabled(); print(*set(sys.modules) - before)"
    )
    added = subprocess.check_output([sys.executable, "-c", job], text=True).split()
    assert "pymc_exactbox._certify" in added
    assert not {"arviz", "matplotlib", "scipy.stats", "scipy.optimize"} & set(added)
