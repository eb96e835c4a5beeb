"""The likelihood on each box as a cubic. See "The expansion" in docs/proofs.md."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pymc_exactbox.certificate.verify.arrays import Balls
from pymc_exactbox.certificate.verify.batch import REACH, Batch
from pymc_exactbox.certificate.verify.evaluations import Moments


class Choices(NamedTuple):
    """Any are valid. The kernels' own depend on their allowances, which a file does not hold."""

    padding: float = 0.0  # in place of those allowances, as a share of Q or of a trace
    other_kappa: bool = False


class Series(NamedTuple):
    """A function of one axis: ``value + beta xi + (gamma +- rest) xi^2 + cubic xi^3``."""

    value: Balls
    beta: Balls
    gamma: Balls
    cubic: Balls
    rest: Balls

    def doubt(self, s: Balls) -> Balls:
        """Of gamma, if the cubic is left out."""
        return abs(self.cubic) * s + self.rest

    def curved(self, s: Balls) -> Balls:
        """The furthest it goes from its tangent."""
        return (abs(self.gamma) + self.doubt(s)) * s * s

    def furthest(self, s: Balls) -> Balls:
        return self.beta * s + self.curved(s)


class Coordinates:
    """Each axis's xi, which is zero at `middle` and at most `s` in size, and t from the anchor."""

    def __init__(self, boxes: Batch) -> None:
        lo, hi, exact, active = boxes.lo, boxes.hi, boxes.exact, boxes.active
        self.active, self.is_narrow = active, boxes.is_narrow
        self.is_wide = active & ~boxes.is_narrow
        in_v = np.maximum(hi + np.log(0.5 + 0.5 * np.exp(lo - hi)), boxes.centre - REACH)
        self.middle = exact(in_v).where(self.is_wide, boxes.middle)
        self.xi_lo = (exact(lo) - in_v).expm1().where(lo > -np.inf, -1.0).where(self.is_wide, 0.0)
        self.xi_hi = (exact(hi) - in_v).expm1().where(self.is_wide, 0.0)
        self.s = boxes.half.where(self.is_narrow, abs(self.xi_lo).max(abs(self.xi_hi)))
        h = (exact(np.where(self.is_wide, in_v, lo)) - boxes.anchor).where(active, 0.0)
        h += boxes.half.where(self.is_narrow, 0.0)
        self.t, self.delta = h.exp(), h.expm1()
        self.t_lo = (exact(lo) - boxes.anchor).exp().where(lo > -np.inf, 0.0).where(active, 1.0)
        self.t_hi = (exact(hi) - boxes.anchor).exp().where(active, 1.0)
        self._fourth = self.s * self.s * 5 / (120 - 24 * self.s)

    def m(self, pi: Balls) -> Series:
        scale = 1 - pi + pi * self.t
        y, beta = pi * self.t / scale, (self.t / scale / scale).where(self.active, 0.0)
        low, high = -y / (1 - y * self.s).if_nonnegative(), -y / (1 + y * self.s)
        narrow = 0.5 - y, (1 - 6 * y * (1 - y)) / 6, self._fourth
        gamma, cubic, rest = self._either(narrow, low, high)
        return Series(self.delta / scale, beta, beta * gamma, beta * cubic, beta * rest)

    def size(self, pi: Balls) -> Balls:
        """At least |m(pi)|, over the box and at its middle. It rises with t."""
        lo, hi, middle = (abs((t - 1) / (1 - pi + pi * t)) for t in (self.t_lo, self.t_hi, self.t))
        return lo.max(hi).max(middle).upper()

    def log(self, pi: Balls) -> Series:
        """log(1 + pi delta)"""
        scale = 1 - pi + pi * self.t
        y = (pi * self.t / scale).where(self.active, 0.0)
        bend, reach = y * (1 - y), y * self.s
        low = -y * y * (0.5 + reach / (3 * (1 - reach).if_nonnegative()))
        narrow = bend / 2, bend * (1 - 2 * y) / 6, bend * self._fourth
        return Series(scale.log(), y, *self._either(narrow, low, -y * y * (0.5 - reach / 3)))

    def per_square(self, size: Balls) -> Balls:
        return (size / (self.s * self.s)).where(self.active, 0.0)

    def _either(self, narrow: tuple[Balls, ...], low: Balls, high: Balls) -> list[Balls]:
        other = (low + high) / 2, 0.0, (high - low) / 2
        return [a.where(self.is_narrow, b) for a, b in zip(narrow, other, strict=True)]


class Cubic:
    """``G + Q = value + alpha . xi + xi' H xi + sum(K_km xi_k^2 xi_m) + doubt``.

    The doubt is from ``-under - sum(under_k xi_k^2)`` to ``over + sum(over_k xi_k^2)``.
    """

    def __init__(self, boxes: Batch, xi: Coordinates, choices: Choices) -> None:
        (d, size), self._xi, self._exact = boxes.lo.shape, xi, boxes.exact
        self._eye = np.eye(d, dtype=bool)[..., None]
        self.value = self.under = self.over = boxes.exact(np.zeros(size))
        self.alpha = self.under_k = self.over_k = boxes.exact(np.zeros((d, size)))
        self.H = self.K = boxes.exact(np.zeros((d, d, size)))
        at = boxes.at.moments(boxes.anchor)
        norms = (diagonal(at.T) + choices.padding).root_above().min(1.0)
        self._add_G(at, boxes.at.counts, norms, choices)
        self._add_Q(at, norms, choices)

    def _add_G(self, at: Moments, n: Balls, norms: Balls, choices: Choices) -> None:
        xi, pi = self._xi, self._exact(share(at.g.mid, n.mid))
        a, size, log = xi.m(pi), xi.size(pi), xi.log(pi)
        X = at.T + self._on_diagonal(pi * (pi * n - 2 * at.g))
        linear, pull = at.g - n * pi, (X * a.value).sum(1)
        self.value += at.G + (n * log.value + (linear - pull / 2) * a.value).sum()
        self._add_linear(n, log)
        self._add_linear(linear - pull, a)
        self._add_product(-X / 2, a, a)

        weights = ((abs(X) + choices.padding) * size).sum(1)
        by_norm = norm_bound(size, norms).max((size * pi).largest())
        rho = (weights * size).sum().root_above().or_lower(by_norm).upper()
        factor = rho / 3 + rho * rho / (4 * (1 - rho).if_nonnegative())
        weights, change = (factor * weights / size).where(xi.active, 0.0), a.furthest(xi.s)
        remainder = (weights * abs(a.value) * (abs(a.value) + 2 * change)).sum()
        self.under, self.over = self.under + remainder, self.over + remainder
        self._widen(xi.per_square(weights * change * change))

    def _add_Q(self, at: Moments, norms: Balls, choices: Choices) -> None:
        xi, eye, pi = self._xi, self._eye, self._exact(share_of_Q(at, choices))
        b, delta, s = xi.m(pi), xi.m(self._exact(0.0)), xi.s
        Y = at.R - self._on_diagonal(pi * at.q)
        # W[j, k, m] is S less pi_j (e_j R_j' + R_j e_j' - pi_j q_j e_j e_j').
        edge = pi[:, None] * (at.R - self._on_diagonal(pi * at.q / 2))
        edge = edge[:, None].where(eye[:, :, None], 0.0)
        W = at.S - edge - edge.swap(1, 2)
        matrix = Y - (W * delta.value[:, None, None]).sum()
        pull, pulls = (matrix * b.value).sum(1), (W * b.value).sum(2)
        at_middle = (pulls * b.value).sum(1)
        self.value += at.Q + ((pull - at.q) * b.value).sum()
        self._add_linear(2 * pull - at.q, b)
        self._add_linear(-at_middle, delta)
        self._add_product(matrix, b, b)
        self._add_product(-2 * pulls, delta, b)

        # The product of three changes joins K if two are on one axis.
        term = W * delta.beta[:, None, None] * (b.beta[:, None] * b.beta)
        self.K -= diagonal(term, 1).swap(0, 1) + 2 * diagonal(term).where(~eye, 0.0)
        change, is_joined = b.furthest(s), eye[None] | eye[:, None] | eye[:, :, None]
        squares = (abs(W) * change).sum(2) * change
        joined = ((abs(term).where(is_joined, 0.0) * s).sum(2) * s[:, None]).sum() * s
        self._widen(xi.per_square((squares * delta.furthest(s)[:, None]).sum() - joined))

        size = xi.size(pi)
        weights = (np.abs(diagonal(W, 1).mid) * size.mid**2).sum(axis=1) + 1e-300
        kappa = self._kappa(weights, norms, choices)
        self.over += (kappa * (abs(at_middle) + 2 * (abs(pulls) * change).sum(1))).sum()
        self.over_k += xi.per_square((squares * kappa[:, None]).sum())

    def _kappa(self, weights: np.ndarray, norms: Balls, choices: Choices) -> Balls:
        """Each is convex in t, so it is largest at an end."""
        xi = self._xi
        lo, hi = ((t - 1) * (t - 1) for t in (xi.t_lo, xi.t_hi))
        by_axis = (lo / xi.t_lo).max(hi / xi.t_hi)
        lowest = self._exact(np.ones(weights.shape[1]))
        for k in range(len(weights)):
            lowest = lowest.min(xi.t_lo[k])
        least = lowest.max(1 - norm_bound((1 - xi.t_lo).max(0.0), norms)).if_nonnegative()
        size = xi.size(self._exact(0.0))
        together = size * size / least
        first, second = ((weights * kappa.upper().mid).sum(0) for kappa in (by_axis, together))
        is_better = (first < second) | np.isnan(second)
        return by_axis.where(is_better != choices.other_kappa, together)

    def _add_linear(self, weight: Balls, f: Series) -> None:
        self.alpha += weight * f.beta
        self.H += self._on_diagonal(weight * f.gamma)
        self.K += self._on_diagonal(weight * f.cubic)
        self._widen(abs(weight) * f.rest)

    def _add_product(self, weight: Balls, first: Series, second: Series) -> None:
        """Add the sum of weight[k, m] times the changes of `first` on k and `second` on m."""
        s = self._xi.s
        for w, f, e in ((weight, first, second), (weight.swap(0, 1), second, first)):
            self.H += w * e.beta * (f.beta / 2)[:, None]
            self.K += w * e.beta * f.gamma[:, None]
            straight, curved = (abs(w) * (e.beta * s)).sum(1), (abs(w) * e.curved(s)).sum(1)
            self._widen(f.doubt(s) * straight + (abs(f.gamma) + f.doubt(s)) * curved / 2)

    def _widen(self, width: Balls) -> None:
        self.under_k, self.over_k = self.under_k + width, self.over_k + width

    def _on_diagonal(self, entries: Balls) -> Balls:
        return entries.where(self._eye, 0.0)


def diagonal(array: Balls, axis: int = 0) -> Balls:
    """Across this axis and the next."""
    return array.moved(lambda part: np.moveaxis(np.diagonal(part, 0, axis, axis + 1), -1, axis))


def share(part: np.ndarray, whole: np.ndarray) -> np.ndarray:
    return np.where((part > 0) & (whole > 0), np.clip(np.nan_to_num(part / whole), 0, 1), 0.0)


def share_of_Q(at: Moments, choices: Choices) -> np.ndarray:
    return share(diagonal(at.R).mid, at.q.mid + (choices.padding + 2.0**-46) * at.Q.mid)


def norm_bound(s: Balls, norms: Balls) -> Balls:
    """On sum(s_k P_k), split at zero or at one of the s_k."""
    best = (s * norms).sum()
    for k in range(s.shape[0]):
        level = abs(s[k])
        best = best.or_lower(level + ((s - level).max(0.0) * norms).sum())
    return best
