"""BLAS and LAPACK on triangles, letting other threads run meanwhile.

SciPy's Python wrappers hold the interpreter's lock. These call the same routines through its Cython
interface. Every matrix is of doubles, in Fortran's order.
"""

from __future__ import annotations

import ctypes
import functools
import sys
from typing import Any

import numpy as np
from numba.extending import get_cython_function_address

# SciPy may be built with 32-bit or 64-bit integers. With the low bytes first, one type serves both.
_Integer = ctypes.c_int64 if sys.byteorder == "little" else ctypes.c_int


def cholesky(matrix: np.ndarray) -> np.ndarray | None:
    """R from the upper triangle of R'R, or None if that is not positive definite."""
    R, failed = np.ascontiguousarray(np.tril(matrix.T)).T, _Integer()
    _call("lapack", "dpotrf", b"U", _order(R), R, _stride(R), failed)
    return None if failed.value else R


def inverse(R: np.ndarray) -> np.ndarray:
    """Of an upper triangle with no zero on its diagonal."""
    C = np.array(R, order="F")
    _call("lapack", "dtrtri", b"U", b"N", _order(C), C, _stride(C), _Integer())
    return C


def transpose_times(C: np.ndarray, U: np.ndarray) -> None:
    """Replace U by C'U, where C is an upper triangle."""
    C, (m, n) = np.asfortranarray(C), U.shape
    _call(
        "blas", "dtrmm", b"L", b"U", b"T", b"N", _order(C, m), n, 1.0, C, _stride(C), U, _stride(U)
    )


def square_lower(L: np.ndarray) -> None:
    """Replace a lower triangle by that of L'L."""
    _call("lapack", "dlauum", b"L", _order(L), L, _stride(L), _Integer())


def add_gram(total: np.ndarray, A: np.ndarray) -> None:
    """Add the upper triangle of AA' to `total`."""
    A, (m, k) = np.asfortranarray(A), A.shape
    size = _order(total, m)
    _call("blas", "dsyrk", b"U", b"N", size, k, 1.0, A, _stride(A), 1.0, total, _stride(total))


def _order(matrix: np.ndarray, size: int | None = None) -> int:
    size = len(matrix) if size is None else size
    if matrix.shape != (size, size):
        raise ValueError(f"Expected a {size} x {size} matrix, not one of shape {matrix.shape}.")
    return size


def _stride(matrix: np.ndarray) -> int:
    return max(1, len(matrix))


def _call(library: str, name: str, *arguments: Any) -> None:
    _routine(library, name, len(arguments))(*map(_pointer, arguments))


@functools.cache
def _routine(library: str, name: str, n_arguments: int) -> Any:
    address = get_cython_function_address(f"scipy.linalg.cython_{library}", name)
    return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * n_arguments)(address)


def _pointer(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        if value.dtype != np.float64 or not value.flags.f_contiguous:
            raise ValueError("LAPACK needs a matrix of doubles in Fortran's order.")
        return value.ctypes.data
    if isinstance(value, bytes):
        return value
    if isinstance(value, int | float):
        value = _Integer(value) if isinstance(value, int) else ctypes.c_double(value)
    return ctypes.byref(value)
