"""From design matrices to a `Specification`."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse

from pymc_exactbox.likelihood.checks import check_positive
from pymc_exactbox.likelihood.core.effects import RandomTerm, elimination_order
from pymc_exactbox.likelihood.design import Data, Design
from pymc_exactbox.likelihood.formula.matrices import drop_collinear
from pymc_exactbox.likelihood.formula.response import check_response
from pymc_exactbox.likelihood.messages import listed
from pymc_exactbox.likelihood.options import Options
from pymc_exactbox.likelihood.specification import Specification
from pymc_exactbox.model.roots import covariance_root

MatrixLike: TypeAlias = ArrayLike | sparse.sparray | sparse.spmatrix
Matrices: TypeAlias = MatrixLike | Sequence[MatrixLike] | Mapping[str, MatrixLike] | None


class ArrayEncoder:
    """New rows come as a dict with the keys "X", "Z" and, if there was one, "offset"."""

    def __init__(self, fixed: np.ndarray, names: list[str], terms: tuple[RandomTerm, ...]) -> None:
        self.n_columns, self.terms = len(names), terms
        self.kept, self.names, self.dropped = drop_collinear(fixed, names)

    def encode(self, data: Data, *, with_terms: bool) -> tuple[Design, pd.Index]:
        if not isinstance(data, Mapping) or "X" not in data or (with_terms and "Z" not in data):
            raise ValueError("a fit from arrays predicts from a dict: {'X': ..., 'Z': ...}")
        fixed = _matrix("X", data["X"], None, self.n_columns).toarray()
        index, designs, terms = pd.RangeIndex(len(fixed)), _by_name(data.get("Z")), []
        for term in self.terms if with_terms else ():
            if term.group not in designs:
                raise ValueError(f"the new Z has no {term.group!r}")
            width = term.size if term.root is None else len(term.root)
            design = _matrix(term.group, designs[term.group], len(fixed), width)
            terms.append(replace(term, matrix=_times(design, term.root)))
        offset = _vector("offset", data.get("offset"), len(fixed), 0.0)
        is_complete = np.ones(len(fixed), bool)
        return Design(index, is_complete, fixed[:, self.kept], offset, tuple(terms)), index


def specify_arrays(
    y: ArrayLike, X: MatrixLike | None, Z: Matrices, effect_cov: Matrices, options: Options
) -> Specification:
    values = _numbers("y", y)
    if values.ndim == 2 and values.shape[1] == 1:
        values = values[:, 0]
    if values.ndim == 0 or len(values) == 0:
        raise ValueError("the data are empty: y has no rows")
    n = len(values)
    index = y.index if isinstance(y, pd.Series) else pd.RangeIndex(n)
    family = options.response_family()
    weights = check_positive("weights", _vector("weights", options.weights, n, 1.0), index)
    if options.sampling_variance is not None:
        known = _vector("sampling_variance", options.sampling_variance, n, 1.0)
        weights = 1.0 / check_positive("sampling_variance", known, index)
    response = check_response("y", values, options.family, weights)

    designs, covariances = _by_name(Z), _by_name(effect_cov)
    if strangers := [name for name in covariances if name not in designs]:
        raise ValueError(f"effect_cov names {listed(strangers)}, but Z has {listed(designs)}")
    terms = elimination_order(
        [_term(name, design, covariances.get(name), n) for name, design in designs.items()]
    )
    fixed = np.zeros((n, 0)) if X is None else _matrix("X", X, n).toarray()
    names = [f"X{j}" for j in range(fixed.shape[1])]
    names = list(map(str, X.columns)) if isinstance(X, pd.DataFrame) else names
    encoder = ArrayEncoder(fixed, names, terms)
    offset = _vector("offset", options.offset, n, 0.0)
    return Specification(
        formula=" + ".join(["y ~ X", *designs]),
        encoder=encoder,
        rows=Design(index, np.ones(n, bool), fixed[:, encoder.kept], offset, terms),
        response=response.values,
        weights=response.weights,
        is_restricted=options.is_restricted(),
        has_known_variance=options.sampling_variance is not None,
        trials=response.trials,
        family=family,
    )


def _by_name(matrices: Matrices) -> dict[str, MatrixLike]:
    if isinstance(matrices, Mapping):
        return {str(name): matrix for name, matrix in matrices.items()}
    if isinstance(matrices, list | tuple) and all(np.ndim(item) == 2 for item in matrices):
        return {f"Z{k}": matrix for k, matrix in enumerate(matrices)}
    return {} if matrices is None else {"Z": matrices}


def _term(name: str, given: MatrixLike, covariance: MatrixLike | None, n_rows: int) -> RandomTerm:
    if name == "Residual":
        raise ValueError("'Residual' names the residual variance; give this Z another name")
    design, root = _matrix(name, given, n_rows), None
    size = design.shape[1]
    if covariance is not None:
        label = f"effect_cov of {name}"
        root = covariance_root(_matrix(label, covariance, size, size).toarray(), label)
    design = _times(design, root)
    if not design.data.any():
        raise ValueError(f"{name} is all zero, so it has no variance to estimate")
    levels = given.columns if isinstance(given, pd.DataFrame) else pd.RangeIndex(size)
    unused = np.zeros(0, np.int64)
    return RandomTerm(name, ("",), levels, unused, unused, matrix=design, root=root)


def _times(design: sparse.csr_array, root: np.ndarray | None) -> sparse.csr_array:
    return design if root is None else sparse.csr_array(design @ root)


def _numbers(name: str, given: ArrayLike) -> np.ndarray:
    try:
        values = np.array(given, dtype=float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be an array of numbers: {error}") from None
    if not np.isfinite(values).all():
        raise ValueError(f"{name} holds NaN or infinite values; drop those rows from every array")
    return values


def _vector(name: str, given: ArrayLike | None, n_rows: int, default: float) -> np.ndarray:
    values = np.full(n_rows, default) if given is None else _numbers(name, given)
    if values.shape != (n_rows,):
        raise ValueError(f"{name} has shape {values.shape}, but there are {n_rows:,} rows")
    return values


def _matrix(
    name: str, given: MatrixLike, n_rows: int | None, n_columns: int | None = None
) -> sparse.csr_array:
    if sparse.issparse(given):
        matrix = sparse.csr_array(given, dtype=float, copy=True)
        matrix.sum_duplicates()
        _numbers(name, matrix.data)
    else:
        values = _numbers(name, given)
        if values.ndim not in (1, 2):
            raise ValueError(f"{name} must be a matrix, but has shape {values.shape}")
        matrix = sparse.csr_array(values[:, None] if values.ndim == 1 else values)
    for axis, wanted in enumerate((n_rows, n_columns)):
        if wanted is not None and matrix.shape[axis] != wanted:
            noun = "columns" if axis else "rows"
            raise ValueError(f"{name} has shape {matrix.shape}, but needs {wanted:,} {noun}")
    return matrix
