"""The package's modules as syntax trees, and what each imports."""

import ast
from pathlib import Path

import pymc_exactbox as xb

PACKAGE = Path(xb.__file__).parent


def _dotted(path):
    return ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts)


MODULES = {
    _dotted(path).removesuffix(".__init__"): ast.parse(path.read_text(encoding="utf-8"))
    for path in sorted(PACKAGE.rglob("*.py"))
}


def imported_names(tree):
    """In full, with those inside functions and under TYPE_CHECKING."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{ast.unparse(node)} is a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def imported_modules(tree):
    """Those of the package. A name counts as the module that it is taken from."""
    found = {name if name in MODULES else name.rpartition(".")[0] for name in imported_names(tree)}
    return found & set(MODULES)
