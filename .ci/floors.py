"""Print the lowest version that pyproject.toml allows of each package that a user may need."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
extras = [project["optional-dependencies"][name] for name in ("bambi", "dask")]
for requirements in (project["dependencies"], *extras):
    for requirement in requirements:
        if floor := re.match(r"([\w\[\]-]+)>=([\d.]+)", requirement):
            print(f"{floor[1]}=={floor[2]}")
        elif ";" not in requirement:
            raise SystemExit(f"{requirement} has no floor")
