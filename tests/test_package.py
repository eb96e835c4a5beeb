"""The layout of the package, and how it behaves as an installed library."""

import ast
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import pymc_exactbox as xb

PACKAGE = Path(xb.__file__).parent
LAYERS = [
    "runtime",
    "model",
    "reduction",
    "bounds",
    "lines",
    "certificate",
    "likelihood",
    "_compat",
    "recognition",
    "_certificate",
    "_certify",
    "sampling",
    "diagnostics",
]
WITHOUT_PYMC = LAYERS[: LAYERS.index("_compat")]


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_each_layer_imports_only_from_those_before_it():
    for path in set(PACKAGE.rglob("*.py")) - {PACKAGE / "__init__.py"}:
        layer = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for name in imports(path):
            root, *rest = name.split(".")
            if root == "pymc_exactbox" and rest:
                assert LAYERS.index(rest[0]) <= LAYERS.index(layer), f"{path} imports {name}"
            if layer in WITHOUT_PYMC:
                assert root not in {"pymc", "pytensor", "arviz", "bambi"}, f"{path} imports {name}"


def test_every_public_name_loads_and_is_documented():
    page = (Path(__file__).parents[1] / "docs" / "api.md").read_text(encoding="utf-8")
    for name in xb.__all__:
        assert getattr(xb, name).__doc__
        assert f"`{name}" in page
    with pytest.raises(AttributeError, match="no attribute 'certfy'"):
        _ = xb.certfy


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
    "changed",
    [
        "bounds/kernels/layout.py",
        "bounds/kernels/regression.py",
        "model/scales.py",
        "runtime/jit.py",
    ],
)
def test_the_cache_key_covers_all_that_is_compiled_in(copy, changed):
    job = "from pymc_exactbox.bounds.kernels import batch; print(batch.bound_boxes.__qualname__)"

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
