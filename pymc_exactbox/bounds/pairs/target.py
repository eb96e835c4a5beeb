"""The log density of a 2 x 2 covariance and a residual variance, computed by the kernels."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymc_exactbox.bounds.kernels.boxes import SLOPE, TOP, Axes
from pymc_exactbox.bounds.pairs import rules
from pymc_exactbox.bounds.pairs.moments import Groups, new_room
from pymc_exactbox.bounds.pairs.taylor import new_features
from pymc_exactbox.bounds.prior_target import OwnAnchorTarget
from pymc_exactbox.bounds.target import NO_LEVELS, Levels
from pymc_exactbox.model import Curve, LogPrior
from pymc_exactbox.model.pairs import CORRELATION, NOISE
from pymc_exactbox.reduction.pairs import PairForm, own_estimates
from pymc_exactbox.runtime.running import compile_once

# One call of a kernel takes about this many nanoseconds, after which Python can interrupt.
_WORK_AT_ONCE = 5e7


@dataclass(frozen=True, eq=False)
class PairTarget(OwnAnchorTarget):
    """A pair form times a prior for each axis. It is a `Target`.

    Unless `restricted`, the coefficients are maximised over, not integrated out.
    """

    form: PairForm
    priors: tuple[LogPrior, ...]
    centre: np.ndarray
    restricted: bool = True

    @property
    def work(self) -> int:
        """Roughly the nanoseconds that one evaluation takes."""
        width, height = self.groups.columns.shape
        return 200 + height * (15 + 2 * width * width)

    def low_mass_guess(self) -> float:
        """The log mass if the density were as narrow as this many rows could make it."""
        narrowest = -0.5 * math.log(1.0 + self.form.n_rows + self.form.line_count)
        return float(self.evaluate(self.centre[None])[0][0]) + len(self.priors) * narrowest

    @cached_property
    def groups(self) -> Groups:
        form, p = self.form, self.form.n_columns
        eta = form.unit
        priors = np.eye(p, p + 1) * (np.arange(p) >= form.n_flat)[:, None]
        rows = np.concatenate([form.grouped.reshape(-1, p + 1), form.plain, priors])
        return Groups(
            np.array(form.roots, order="C"),
            np.array(form.is_single),
            np.array(rows.T, order="C"),
            len(form.plain),
            np.array(form.lengths),
            form.longest,
            np.array(form.least_error, order="C"),
            float(form.line_squares),
            _contrast_sizes(form, eta),
            self.restricted,
            eta,
        )

    @cached_property
    def axes(self) -> Axes:
        form, d, eta = self.form, len(self.priors), self.groups.eta
        terms = [(k, *term, 0.0) for k, prior in enumerate(self.priors) for term in prior.terms]
        constants = [form.log_constant, *(prior.constant for prior in self.priors)]
        is_noise = (np.arange(d) == NOISE).astype(float)
        error = 0.0
        if d > NOISE:
            terms.append((NOISE, Curve.EXP, 0.5 * form.line_squares, -1.0, 0.0, 1.0))
        else:
            constants.append(-0.5 * form.line_squares)
            error = 0.5 * form.line_squares * form.line_error
        return Axes(
            terms=np.array(terms, dtype=float).reshape(-1, 6),
            prior_slope=np.array([float(prior.slope) for prior in self.priors]),
            line_slope=-0.5 * form.line_count * is_noise,
            line_squares=form.line_squares * is_noise,
            line_error=form.line_error * is_noise,
            constant=math.fsum(constants),
            constant_error=error + eta * math.fsum([*map(abs, constants), form.constant_size]),
            active=np.ones(d, dtype=bool),
            n=form.n_rows * is_noise,
            centre=np.array(self.centre, dtype=float),
            eta=eta,
            zeta=eta,
        )

    def bound(
        self,
        lo: np.ndarray,
        hi: np.ndarray,
        anchors: np.ndarray | None = None,
        levels: Levels = NO_LEVELS,
    ) -> np.ndarray:
        lo, hi = (np.array(corner, dtype=float, order="C") for corner in (lo, hi))
        (n, d), run = lo.shape, compile_once(rules.bound_boxes)
        results, step = np.zeros((n + 1, SLOPE + 2 * d)), self._at_once
        arrays = self.axes, self.groups, new_room(self.groups), new_features(d, d)
        guides = levels.top > -math.inf, self._peak
        for i in range(0, n, step):
            run(*arrays, lo[i : i + step], hi[i : i + step], *guides, results[i : i + step + 1])
        return results[:-1]

    def evaluate(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        at = self._at(points, 11)
        return at[:, 0], at[:, 1]

    def _tops(self, lo: np.ndarray, hi: np.ndarray) -> np.ndarray:
        return self.bound(lo, hi)[:, TOP]

    def derivatives(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        at, (n, d) = self._at(points, 31), points.shape
        alpha, bend = at[:, 11 : 11 + d], at[:, 15:].reshape(n, 4, 4)[:, :d, :d]
        rho = np.tanh(points[:, CORRELATION] / 2)
        rest, J = 1 - rho * rho, np.tile(np.eye(d), (n, 1, 1))
        J[:, CORRELATION, :NOISE] = np.column_stack([rho, rho, rest]) / 2
        # The second derivatives of the covariance's off-diagonal entry.
        cross = np.array([[rho, rho, rest], [rho, rho, rest], [rest, rest, -2 * rho * rest]]) / 4
        with np.errstate(invalid="ignore", over="ignore"):
            own = at[:, 7 : 7 + d] + alpha * (np.arange(d) != CORRELATION)
            hessians = J.swapaxes(1, 2) @ bend @ J + own[:, None] * np.eye(d)
            hessians[:, :NOISE, :NOISE] += (cross * alpha[:, CORRELATION]).T
            return at[:, 0], at[:, 3 : 3 + d] + np.einsum("na,nak->nk", alpha, J), hessians

    def rank(self, axis: int) -> int:
        """The number of contrasts that a variance adds to."""
        form = self.form
        if axis == NOISE:
            return form.n_rows + form.line_count - form.n_flat
        # That of the groups' columns, once the flat coefficients have taken their share.
        flat = np.concatenate([form.grouped.reshape(-1, form.n_columns + 1), form.plain])
        basis = np.linalg.qr(flat[:, : form.n_flat])[0][: 2 * len(form.roots)]
        lengths = np.linalg.norm(form.roots[:, :, axis], axis=1)
        units = form.roots[:, :, axis] / np.where(lengths > 0, lengths, 1.0)[:, None]
        overlaps = np.einsum("ji,jil->jl", units, basis.reshape(len(units), 2, form.n_flat))
        return int(
            (lengths > 0).sum() - (np.linalg.svd(overlaps, compute_uv=False) > 1 - 1e-9).sum()
        )

    @cached_property
    def _peak(self) -> float:
        return float(self._at(self.centre[None], 11)[0, 2])

    @property
    def _at_once(self) -> int:
        return 1 + int(_WORK_AT_ONCE / (4 * self.work))

    def _at(self, points: np.ndarray, width: int) -> np.ndarray:
        points, run = np.array(points, dtype=float, order="C"), compile_once(rules.log_densities)
        out, room, step = np.zeros((len(points), width)), new_room(self.groups), self._at_once
        for i in range(0, len(points), step):
            run(self.axes, self.groups, room, points[i : i + step], out[i : i + step])
        is_inside = ((self.lower <= points) & (points <= self.upper)).all(axis=1)
        out[~np.isfinite(out[:, :2]).all(axis=1), :2] = -np.inf, np.inf
        out[~is_inside, :2] = -np.inf, 0.0
        return out


def _contrast_sizes(form: PairForm, eta: float) -> np.ndarray:
    """As `Groups.contrasts`. A contrast that does not cancel the design is given no value."""
    sizes = np.zeros((2, 4))
    for k, weights in enumerate(form.contrasts):
        z = own_estimates(form.roots) * weights[:, None, None] / (np.linalg.norm(weights) or 1.0)
        errors, products = np.linalg.norm(z, axis=(0, 2)), np.einsum("jki,jil->kl", z, form.grouped)
        allowed = 0.25 * rules.CONTRAST_UNITS * eta * np.outer(errors, form.lengths[:-1])
        is_whole = z.any(axis=(1, 2))[weights != 0].all()
        if is_whole and (np.abs(products[:, :-1]) <= allowed).all():
            sizes[k] = *np.abs(products[[k, 1 - k], -1]), errors[k], errors[1 - k]
    return sizes
