"""The line form of Lavine, Bray and Hodges (2015), for a residual and one effect variance."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import linalg, sparse

from pymc_exactbox.bounds.cross_check import cross_check
from pymc_exactbox.model import FLAT, Effects, Matrix, MixedModel, Scale
from pymc_exactbox.model.roots import covariance_root
from pymc_exactbox.reduction.compress import classify
from pymc_exactbox.reduction.eigenbasis import eigenbasis
from pymc_exactbox.reduction.reduce import Reduction, reduce_model
from pymc_exactbox.reduction.rounding import Rounding, rank_tolerance
from pymc_exactbox.reduction.rows import RowForm, independent_columns
from pymc_exactbox.runtime.limits import require_memory

_Line = tuple[float, float, float, float]


@dataclass(frozen=True, eq=False)
class _Source:
    """What `with_response` reuses."""

    reduction: Reduction
    residual_root: np.ndarray | None
    prior_lines: tuple[_Line, ...] = ()


@dataclass(frozen=True, eq=False, repr=False)
class LineForm:
    """``log f = -1/2 sum(c log t + d / t)``, with ``t = a var_s + b var_e``.

    This is the line form of Lavine, Bray and Hodges (2015), for a residual variance `var_e` and the
    variance `var_s` of one set of effects. `from_arrays` makes it from data.

    Parameters
    ----------
    a, b, c, d : arrays of one length
        An entry for each line. `c` counts degrees of freedom, and `d` is a sum of squares.

    Examples
    --------
    >>> import pymc_exactbox as xb
    >>> lines = xb.LineForm(a=[4, 0], b=[1, 1], c=[3, 12], d=[20, 11])
    >>> print(f"{lines.log_density(var_e=1.0, var_s=2.0):.3f}")
    -9.907
    """

    a: np.ndarray
    b: np.ndarray
    c: np.ndarray
    d: np.ndarray
    _source: _Source | None = field(default=None, kw_only=True)

    if TYPE_CHECKING:
        # The fields are arrays, but anything like one will do to make them.
        def __init__(
            self,
            a: ArrayLike,
            b: ArrayLike,
            c: ArrayLike,
            d: ArrayLike,
            *,
            _source: _Source | None = None,
        ) -> None: ...

    def __post_init__(self) -> None:
        for name in "abcd":
            values = np.array(getattr(self, name), dtype=float)
            if values.ndim != 1 or values.shape != np.shape(self.a):
                raise ValueError("a, b, c and d must be vectors of one length")
            if not np.isfinite(values).all() or (name != "c" and (values < 0).any()):
                raise ValueError(f"{name} must be finite and not negative")
            values.flags.writeable = False
            object.__setattr__(self, name, values)
        if ((self.a == 0) & (self.b == 0)).any():
            raise ValueError("each line needs a positive a or b")
        if ((self.c < 1) & (self.a > 0) & (self.b > 0)).any():
            raise ValueError(
                "c counts degrees of freedom, so a line of both variances needs c >= 1"
            )

    @classmethod
    def from_arrays(
        cls,
        y: ArrayLike,
        X: ArrayLike | Matrix | None,
        Z: ArrayLike | Matrix,
        residual_cov: ArrayLike | None = None,
        effect_cov: ArrayLike | None = None,
    ) -> LineForm:
        """The restricted likelihood of ``y = X beta + Z u + noise``.

        Parameters
        ----------
        y : array of length n
        X, Z : dense or sparse matrices with n rows
            X may be rank-deficient, or None for no coefficients.
        residual_cov, effect_cov : matrices or their diagonals, optional
            The known matrices that `var_e` and `var_s` multiply. Identities by default.

        Returns
        -------
        LineForm
            With lines of equal `a` and `b` merged, by adding their `c` and their `d`.
        """
        response = _response(y)
        n = len(response)
        fixed, random = _design(X, n, "X"), _design(Z, n, "Z")
        if effect_cov is not None:
            random = random @ _effect_root(_covariance(effect_cov, random.shape[1], "effect_cov"))
        weight, root = np.ones(n), None
        if residual_cov is not None:
            covariance = _covariance(residual_cov, n, "residual_cov")
            if covariance.ndim == 1:
                weight = covariance
            else:
                root = _residual_root(covariance)
                fixed, random = _decorrelate(root, fixed), _decorrelate(root, random)
        if fixed.shape[1] > 1:
            fixed = fixed[:, independent_columns(_numbers(fixed, "X") / weight[:, None] ** 0.5, n)]
        model = MixedModel(
            _decorrelate(root, response),
            (Effects(fixed, FLAT, "X"), Effects(random, 1, "Z")),
            weight,
            np.zeros(n, dtype=int),
            (Scale("var_e"), Scale("var_s")),
        )
        return _assemble(_Source(_checked(model), root))

    def with_priors(
        self,
        residual: tuple[float, float] | None = None,
        effect: tuple[float, float] | None = None,
    ) -> LineForm:
        """Multiply by inverse-gamma priors, ``v^-(alpha + 1) exp(-beta / v)``, on the variances.

        Parameters
        ----------
        residual, effect : (alpha, beta), optional
            The priors of `var_e` and of `var_s`.

        Returns
        -------
        LineForm
        """
        added = []
        for name, prior, a in (("residual", residual, 0.0), ("effect", effect, 1.0)):
            if prior is None:
                continue
            if np.shape(prior) != (2,) or not np.isfinite(prior).all() or prior[1] < 0:
                raise ValueError(f"{name} must be finite (alpha, beta) with beta >= 0, not {prior}")
            added.append((a, 1.0 - a, 2.0 * prior[0] + 2.0, 2.0 * prior[1]))
        source = self._source
        if source is not None:
            source = replace(source, prior_lines=(*source.prior_lines, *added))
        return _with_lines(np.column_stack([self.a, self.b, self.c, self.d]), added, source)

    def with_response(self, y: ArrayLike) -> LineForm:
        """The lines of another response, with the same design, decomposition and priors.

        Parameters
        ----------
        y : array of length n

        Returns
        -------
        LineForm
        """
        if self._source is None:
            raise ValueError("with_response needs lines that were made by LineForm.from_arrays")
        previous, response = self._source.reduction, _response(y)
        if len(response) != len(previous.model.response):
            raise ValueError(
                f"y has {len(response)} rows, but the design has {len(previous.model.response)}"
            )
        model = replace(previous.model, response=_decorrelate(self._source.residual_root, response))
        return _assemble(replace(self._source, reduction=_checked(model, previous)))

    def log_density(self, var_e: ArrayLike, var_s: ArrayLike) -> np.ndarray:
        """Equation 5 of the paper, with no constant added.

        Parameters
        ----------
        var_e, var_s : numbers or arrays, which broadcast

        Returns
        -------
        array
        """
        e, s = np.asarray(var_e, dtype=float), np.asarray(var_s, dtype=float)
        if (e < 0).any() or (s < 0).any():
            raise ValueError("variances cannot be negative")
        total = np.zeros(np.broadcast_shapes(e.shape, s.shape))
        vanishes = np.zeros(total.shape, dtype=bool)
        with np.errstate(divide="ignore", invalid="ignore"):
            for a, b, c, d in zip(self.a, self.b, self.c, self.d, strict=True):
                t = (a * s if a else 0.0) + (b * e if b else 0.0)
                total += (c * np.log(t) if c else 0.0) + (d / t if d else 0.0)
                vanishes |= (t == 0) & (d > 0)
        return np.where(vanishes, -np.inf, -0.5 * total)[()]

    def _table(self) -> pd.DataFrame:
        return pd.DataFrame({name: getattr(self, name) for name in "abcd"})

    def __repr__(self) -> str:
        return f"LineForm of {len(self.a)} lines\n{self._table().to_string(max_rows=12)}"

    def _repr_html_(self) -> str:
        return f"<p>LineForm of {len(self.a)} lines</p>{self._table().to_html(max_rows=12)}"


def row_form(lines: LineForm) -> RowForm:
    """The lines as they stand: `var_e` is its first scale, and `var_s` its second."""
    variance = np.column_stack([lines.b, lines.a, np.zeros(len(lines.a))])
    rounding = Rounding.none(len(variance), 0, 2)
    return RowForm(variance, lines.c, np.sqrt(lines.d), (), np.zeros((0, 0)), 0, 0.0, rounding)


def _checked(model: MixedModel, previous: Reduction | None = None) -> Reduction:
    reduction = reduce_model(model, previous)
    if not reduction.aliased_names():
        cross_check(reduction)
    return reduction


def _assemble(source: _Source) -> LineForm:
    """Project the coefficients out of the few rows that still have any."""
    form, n_rows = source.reduction.full_form, len(source.reduction.model.response)
    n = form.n_coupled
    a, c, d = form.variance[n:, 1], form.count[n:], form.response[n:] ** 2
    if n:
        require_memory(n, n, "Removing X from groups of this many distinct sizes")
        independent = form.border[:, independent_columns(form.border, n_rows)]
        contrasts = linalg.qr(independent)[0][:, independent.shape[1] :].T
        response, root = contrasts @ form.response[:n], np.sqrt(form.variance[:n, 1])
        # A row that the coefficients fit exactly is left only as rounding.
        seen = (root > 0) & (np.linalg.norm(contrasts, axis=0) > rank_tolerance(n_rows))
        eigenvalues = rotated = np.zeros(0)
        if seen.any():
            basis = eigenbasis(contrasts[:, seen] * root[seen], precise=True)
            eigenvalues, rotated = basis.eigenvalues, basis.coordinates(response)
            response = response - basis.combine(rotated)
            response = response - basis.combine(basis.coordinates(response))
        left = len(contrasts) - len(eigenvalues)
        rotated = np.append(rotated, np.linalg.norm(response) if left else 0.0)
        rotated[np.abs(rotated) <= 1e-15 * np.linalg.norm(form.response)] = 0.0
        a, c = np.r_[a, eigenvalues, 0.0], np.r_[c, np.ones(len(eigenvalues)), left]
        d = np.r_[d, rotated**2]
    lines = np.column_stack([a, np.ones(len(a)), c, d])
    return _with_lines(lines, list(source.prior_lines), source)


def _with_lines(lines: np.ndarray, added: list[_Line], source: _Source | None) -> LineForm:
    """Merge, and order as the paper does: sloping lines, then the vertical, then the horizontal."""
    lines = np.vstack([lines, *added])
    lines = lines[(lines[:, 2] != 0) | (lines[:, 3] != 0)]
    first, kind = classify(lines[:, :2])
    (a, b), c, d = (
        lines[first, :2].T,
        np.bincount(kind, lines[:, 2]),
        np.bincount(kind, lines[:, 3]),
    )
    order = np.lexsort([-a, b == 0])
    return LineForm(a[order], b[order], c[order], d[order], _source=source)


def _numbers(values: ArrayLike | Matrix, name: str) -> np.ndarray:
    try:
        dense = sparse.csr_array(values).toarray() if sparse.issparse(values) else values
        array = np.array(dense, dtype=float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must hold numbers: {error}") from None
    if not np.isfinite(array).all():
        raise ValueError(f"{name} holds NaN or infinite values")
    return array


def _response(y: ArrayLike) -> np.ndarray:
    response = _numbers(y, "y")
    if response.ndim != 1 and response.shape[1:] != (1,):
        raise ValueError(f"y must be a vector, but has shape {response.shape}")
    if response.size == 0:
        raise ValueError("y is empty")
    if len(response) > 1 and np.ptp(response) == 0:
        raise ValueError("y is constant, so it says nothing about any variance")
    return response.ravel()


def _design(matrix: ArrayLike | Matrix | None, n: int, name: str) -> Matrix:
    if matrix is None:
        return np.zeros((n, 0))
    if sparse.issparse(matrix):
        design = sparse.csr_array(matrix, dtype=float, copy=True)
    else:
        design = _numbers(matrix, name)
        design = design[:, None] if design.ndim == 1 else design
    if design.ndim != 2 or design.shape[0] != n:
        raise ValueError(f"{name} has shape {design.shape}, but y has {n} rows")
    return design


def _covariance(matrix: ArrayLike, size: int, name: str) -> np.ndarray:
    """A symmetric matrix, or its diagonal if it has nothing else."""
    covariance = _numbers(matrix, name)
    if covariance.shape not in ((size,), (size, size)):
        raise ValueError(f"{name} must be {size} x {size}, but has shape {covariance.shape}")
    if covariance.ndim == 2:
        if np.abs(covariance - covariance.T).max() > 1e-10 * np.abs(covariance).max():
            raise ValueError(f"{name} is not symmetric")
        if np.count_nonzero(covariance) > np.count_nonzero(covariance.diagonal()):
            return covariance
        covariance = covariance.diagonal()
    if (covariance < 0).any():
        raise ValueError(f"{name} is not positive semi-definite: it has a negative variance")
    return covariance


def _effect_root(covariance: np.ndarray) -> Matrix:
    if covariance.ndim == 1:
        return sparse.diags_array(np.sqrt(covariance), format="csr")
    return covariance_root(covariance, "effect_cov")


def _residual_root(covariance: np.ndarray) -> np.ndarray:
    try:
        return np.linalg.cholesky(covariance)
    except np.linalg.LinAlgError:
        raise ValueError(
            "residual_cov is not positive definite: it is singular, or not positive semi-definite"
        ) from None


def _decorrelate(root: np.ndarray | None, matrix: Matrix) -> Matrix:
    if root is None or matrix.shape[-1] == 0:
        return matrix
    return linalg.solve_triangular(root, _numbers(matrix, "X or Z"), lower=True)
