"""How every kernel is compiled."""

import ast
import functools
import hashlib
import inspect
import math
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.core.registry import CPUDispatcher
from numba.core.runtime import rtsys

from pymc_exactbox.runtime.fragments import FragmentCompiler

# No fastmath: the rounding allowances assume IEEE arithmetic in the order written. No parallel:
# numba's OpenMP layer does not survive a fork, so threads are started from Python instead.
_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
_PACKAGE = Path(__file__).parents[1]
_IMPORT = re.compile(
    r"^(?:from [\w.]+ import \([^)]*\)|from [\w.]+ import .*|import [\w.]+.*)", re.M
)

# Compiled, `math` returns infinities and NaN where Python's raises. NumPy's always returns them.
_ieee: Any = np if numba.config.DISABLE_JIT else math
exp, expm1, log, log1p, sqrt = _ieee.exp, _ieee.expm1, _ieee.log, _ieee.log1p, _ieee.sqrt


def kernel(function: Callable[..., Any]) -> Any:
    """Compile on first use, and cache the result on disk if any folder is writable."""
    if numba.config.DISABLE_JIT:
        return np.errstate(all="ignore")(function)
    # Numba notices edits to a kernel's own file, but not to the functions and constants that it
    # imports. The cache is keyed by name, so a digest of those keeps stale bounds from loading.
    function.__qualname__ += "_" + _digest(Path(inspect.getfile(function)))
    try:
        cached = numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:
        return numba.njit(**_OPTIONS)(function)
    cached.targetctx = _LoadingContext(cached.targetctx)
    # Numba would first import every package that extends it. The kernels use none.
    cached._compilation_chain_init_hook = lambda: None
    return cached


class _LoadingContext:
    """Before it reads its cache, numba imports all that it would need to compile. That takes a
    third as long as importing PyMC, and the compiler does it again itself if the cache misses."""

    def __init__(self, context: Any) -> None:
        self._context = context

    def __getattr__(self, name: str) -> Any:
        return getattr(self._context, name)

    def refresh(self) -> None:
        rtsys.initialize(self._context)


def inner(function: Callable[..., Any]) -> Any:
    """Compile a function that only kernels call, and that allocates nothing.

    Leaving out the Python entry and the counting of references halves its run time.
    """
    if numba.config.DISABLE_JIT:
        return function
    options = {"nopython": True, "no_cpython_wrapper": True, "_nrt": False, **_OPTIONS}
    return _Inner(function, targetoptions=options, pipeline_class=FragmentCompiler)


class _Inner(CPUDispatcher):
    def __call__(self, *arguments: Any) -> Any:
        """From Python, run the Python: the compiled code has no address."""
        return self.py_func(*arguments)


@functools.cache
def _digest(source: Path) -> str:
    """Of a file, and of every file of this package that it imports, directly or not."""
    found, waiting = set(), {source}
    while waiting:
        found |= waiting
        waiting = {imported for path in waiting for imported in _imports(path)} - found
    return hashlib.sha256(b"".join(map(Path.read_bytes, sorted(found)))).hexdigest()[:16]


@functools.cache
def _imports(source: Path) -> list[Path]:
    names = []
    # Parsing whole files would take as long as loading their kernels.
    for node in ast.parse("\n".join(_IMPORT.findall(source.read_text("utf-8")))).body:
        if isinstance(node, ast.ImportFrom):
            names += [str(node.module), *(f"{node.module}.{alias.name}" for alias in node.names)]
        elif isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
    ours = [name.split(".")[1:] for name in names if name.startswith(f"{_PACKAGE.name}.")]
    places = [_PACKAGE.joinpath(*parts) for parts in ours]
    files = [file for place in places for file in (place.with_suffix(".py"), place / "__init__.py")]
    return [file for file in files if file.is_file()]
