"""How an installed copy compiles its kernels, and where it keeps them."""

import os
import shutil
import subprocess
import sys

import pytest
from source_tree import PACKAGE

_SMALL_JOB = """
import sys, pymc_exactbox as xb
assert xb.__file__.startswith(sys.argv[1])
print(xb.subdivide(xb.LineForm([1, 0], [1, 1], [3, 9], [8, 7]), method="paper", maxit=2))
assert "pymc" not in sys.modules
"""


def run_copy(folder):
    environment = {k: v for k, v in os.environ.items() if k != "NUMBA_CACHE_DIR"}
    # A path below a file cannot be written, even by root.
    blocked = str(folder / "pymc_exactbox" / "__init__.py" / "home")
    environment |= {"HOME": blocked, "XDG_CACHE_HOME": blocked, "PYTHONPATH": str(folder)}
    command = [sys.executable, "-c", _SMALL_JOB, str(folder)]
    done = subprocess.run(command, env=environment, cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "16 boxes" in done.stdout
    return done.stderr


@pytest.fixture
def copy(tmp_path):
    shutil.copytree(
        PACKAGE, tmp_path / "pymc_exactbox", ignore=shutil.ignore_patterns("__pycache__")
    )
    return tmp_path


def test_only_the_first_process_compiles_and_it_says_so(copy):
    assert "is compiling" in run_copy(copy)
    assert run_copy(copy) == ""
    with (copy / "pymc_exactbox" / "runtime" / "running.py").open("a") as source:
        source.write("# A change to a file that a kernel imports retires its cache.\n")
    assert "is compiling" in run_copy(copy)


@pytest.mark.parametrize(
    ("kernel", "changed"),
    [
        ("narrow._add_up", "bounds/kernels/triangle.py"),
        ("narrow._add_up", "runtime/lanes.py"),
        ("batch.bound_boxes", "model/scales.py"),
        ("batch.bound_boxes", "runtime/jit.py"),
    ],
)
def test_the_cache_key_covers_all_that_is_compiled_in(copy, kernel, changed):
    job = f"from pymc_exactbox.bounds.kernels import batch, narrow; print({kernel}.__qualname__)"

    def key():
        environment = os.environ | {"PYTHONPATH": str(copy)}
        return subprocess.check_output([sys.executable, "-c", job], env=environment, cwd=copy)

    before = key()
    with (copy / "pymc_exactbox" / changed).open("a") as source:
        source.write("# An edit.\n")
    assert key() != before


def test_a_read_only_install_works(copy):
    for folder in list(copy.rglob("__init__.py")):
        (folder.parent / "__pycache__").touch()
    assert "is compiling" in run_copy(copy)
