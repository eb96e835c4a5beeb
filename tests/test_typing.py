import importlib.util
import os
import subprocess
import sys
from pathlib import Path

import pytest
from source_tree import PACKAGE

# As for an installed package, errors inside it are silent. The rest are skipped to save time.
CONFIGURATION = """
[mypy]
follow_imports = silent
ignore_missing_imports = True
warn_unused_ignores = True
implicit_reexport = False
[mypy-arviz.*,bambi.*,flint.*,numba.*,pymc.*,pytensor.*,xarray.*]
follow_imports = skip
follow_imports_for_stubs = True
"""


def test_mypy_accepts_the_documented_calls(tmp_path):
    if importlib.util.find_spec("mypy") is None and not os.environ.get("CI"):
        pytest.skip("needs mypy, from the lint extra")
    (tmp_path / "mypy.ini").write_text(CONFIGURATION)
    command = [sys.executable, "-m", "mypy", str(Path(__file__).with_name("typed_program.py"))]
    environment = os.environ | {"PYTHONPATH": str(PACKAGE.parent)}
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
