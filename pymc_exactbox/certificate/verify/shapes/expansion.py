"""Rule -5: the likelihood's cubic Taylor polynomial, for whatever slope a box stores."""

from __future__ import annotations

import functools
import itertools
import math
import operator
from typing import NamedTuple

import numpy as np

from pymc_exactbox.certificate.verify.arrays import Balls, stacked, total
from pymc_exactbox.certificate.verify.batch import AxisBatch, Proved
from pymc_exactbox.certificate.verify.doubles import DoubleBalls, lengths, product
from pymc_exactbox.certificate.verify.expansion import diagonal
from pymc_exactbox.certificate.verify.planes import h_moments, log_mean_exp
from pymc_exactbox.certificate.verify.shapes import families
from pymc_exactbox.certificate.verify.shapes.rows import (
    ExactWhitener,
    ShapeRows,
    exact,
    times_vector,
    trace,
    whitened,
)

NARROW = 4.0


class _BallCubic(NamedTuple):
    """Four terms in y, give or take ``rest * y**4 + loose``. Each has an entry for each box."""

    terms: list[Balls]
    rest: Balls
    loose: Balls

    @classmethod
    def growth(cls, r: Balls, loose: Balls) -> _BallCubic:
        rest = r * r * r * r / (24 - 24 * r / 5).if_nonnegative()
        return cls([1 + 0 * r, r, r * r / 2, r * r * r / 6], rest, loose)

    @property
    def size(self) -> Balls:
        return total(map(abs, self.terms)) + self.rest

    def times(self, other: _BallCubic) -> _BallCubic:
        """Its `rest` and `loose` also hold if the two have a y each."""
        pairs = itertools.product(enumerate(self.terms), enumerate(other.terms))
        rest = total(abs(a * b) for (i, a), (j, b) in pairs if i + j > 3)
        rest += self.rest * other.size + total(map(abs, self.terms)) * other.rest
        terms = [total(self.terms[i] * other.terms[k - i] for i in range(k + 1)) for k in range(4)]
        return _BallCubic(
            terms, rest, self.loose * (other.size + other.loose) + self.size * other.loose
        )


class _Found(NamedTuple):
    """At an anchor. The last feature is what the whitening and the solution miss, and is one."""

    value: Balls
    alpha: Balls
    T: Balls
    R: Balls
    U: Balls
    pulls: Balls
    S: Balls
    products: Balls
    left: Balls  # g and q for the remainder


class Expander:
    """`features` has the owner and the order of each."""

    def __init__(self, rows: ShapeRows) -> None:
        self._rows, form, d = rows, rows.form, rows.d
        features = [(k, 0) for k in range(d)] + [(k, j) for k in rows.bent for j in (1, 2)]
        features += [(rows.owner, j) for j in (1, 2, 3) if form.family]
        features += [(d - 1, 1)] * bool(form.response[1].any())
        self.features = list(dict.fromkeys(features))
        self._slice = functools.lru_cache(2)(self._on_slice)

    def _on_slice(self, s: float, reach: float) -> tuple[DoubleBalls, DoubleBalls]:
        """Each feature's matrix, and the remainder's."""
        rows, family = self._rows, self._rows.form.family
        orders = [rows.plain(s), rows.grams[1] + rows.grams[2] * (2 * s), rows.grams[2]]
        orders.append(beyond := exact(np.zeros(orders[0].shape)))
        beyond = beyond[0]
        if family is not None:
            series = map(rows.spread, families.series(family, s))
            orders = list(map(rows.with_family, orders, series))
            beyond = rows.spread(families.remainder(family, s, exact(reach)))
        return stacked([orders[j][k] for k, j in self.features]), beyond

    def _at(self, s: float, reach: float, variances: Balls) -> _Found | None:
        rows, d, n = self._rows, self._rows.d, self._rows.form.n_rows
        (matrices, beyond), (level, slope) = self._slice(s, reach), rows.form.response
        A = matrices * variances[[k for k, _ in self.features], None, None]
        V, r = A[:d].sum(), exact(slope) * s + level
        if (whitening := ExactWhitener.of(V)) is None:
            return None
        W = whitening.W
        w = W.T @ (W @ r.mid)
        moves = np.outer([feature == (d - 1, 1) for feature in self.features], slope)
        moved, rest = times_vector(A, w), r - times_vector(V, w)
        q = times_vector(moved - 2 * moves, w)
        P = A.join([whitened(W, A), whitening.miss[None]])
        rho = product(W, A.join([moves - moved, rest[None]]).swap())
        flat, pulled = P.reshape(-1, n * n), product(P, rho)
        firsts = [P[a] for a, (_, j) in enumerate(self.features) if j == 1]
        E = stacked([*(P[k] for k in range(d - 1)), total(firsts)])
        squares = product(E, E).reshape(d, -1)
        twice = product(squares, E.reshape(d, -1).swap())
        S: dict[tuple[int, ...], DoubleBalls] = {}
        for k, m, j in itertools.combinations_with_replacement(range(d), 3):
            if k == m or m == j:
                S[k, m, j] = twice[m, k + j - m]
            else:
                S[k, m, j] = times_vector(product(E[k], E[m]).reshape(1, -1), E[j].reshape(-1))[0]
        places = itertools.product(range(d), repeat=3)
        g_left = times_vector(product(W.T, W).reshape(1, -1), beyond.reshape(-1))
        return _Found(
            value=-(whitening.G + ((r + rest) * w).sum()) / 2,
            alpha=(q.join([q, exact([0.0])]) - trace(P)) / 2,
            T=product(flat, flat.swap()),
            R=product(rho.swap(), rho),
            U=product(rho.swap(), pulled).swap(0, 1),
            pulls=lengths(pulled),
            S=stacked([S[tuple(sorted(at))] for at in places]).reshape(d, d, d),
            products=product(squares, squares.swap()),
            left=q.join([g_left, times_vector(times_vector(beyond, w)[None], w)])
            * variances[rows.owner],
        )

    def _step(self, boxes: AxisBatch) -> tuple[np.ndarray, _BallCubic]:
        """A value of the family's s for each box, and the step from there."""
        rows, middle, half = self._rows, boxes.middle[-1], boxes.half[-1]
        s, zero = rows.own_variable(middle), 0 * half
        loose = abs(s - s.mid)
        if rows.scale.is_linear == (rows.exponent is None):
            rise = half * (rows.scale.power if rows.exponent is None else rows.exponent / 2)
            return s.mid, _BallCubic([zero, rise, zero, zero], zero, loose)
        if rows.exponent is None:
            (_, *terms), rest, _ = _BallCubic.growth(half / 2, zero)
            return s.mid, _BallCubic([zero, *(x * s for x in terms)], rest * s, loose)
        r, p = half / middle, rows.exponent
        rest = r * r * r * r * abs(p) / (4 - 4 * abs(r)).if_nonnegative()
        return s.mid, _BallCubic([zero, r * p, -r * r * p / 2, r * r * r * p / 3], rest, loose)

    def prove(self, boxes: AxisBatch) -> Proved | None:
        d, lo, hi = self._rows.d, boxes.lo, boxes.hi
        is_narrow, is_variance = hi - lo <= NARROW, (np.arange(d) < d - 1)[:, None]
        c = boxes.middle.where(is_narrow, hi - 0.7).where(is_variance, 0.0)
        half = boxes.half.where(is_narrow & is_variance, 0.0)
        less = (-(exact(lo) - c).expm1()).where(lo > -math.inf, 1.0).where(is_variance, 0.0)
        more = (exact(hi) - c).expm1().where(is_variance, 0.0)
        loose = less.max(more).where(~is_narrow, 0.0)
        (s, step), variances = self._step(boxes), c.exp()
        reach = (step.size + step.loose).upper().mid
        each = [self._at(s[i], reach[i], variances[:, i]) for i in range(len(s))]
        if None in each:
            return None
        at = _Found._make(stacked(x, -1) for x in zip(*each, strict=True))

        powers = [_BallCubic.growth(0 * half[0], 0 * half[0]), step]
        powers += [step.times(step), step.times(step).times(step)]
        owners = [_BallCubic.growth(half[k], loose[k]) for k in range(d)]
        features = [_feature(owners[k], powers[j], k, d) for k, j in self.features]
        # The known variance never changes, and what the anchor misses is all there is of it.
        features[d - 1] = [x.where(False, 0.0) for x in features[d - 1]]
        features.append([*features[d - 1][:-1], features[d - 1][-1] + 1])
        J, B, C, *sizes, loose = map(stacked, zip(*features, strict=True))
        rates = half.join([half[:-1], step.terms[1][None]])
        norms = diagonal(at.products).root_above().root_above()
        curved = total(sizes[1:]) + loose
        is_bent = np.array([*(j for _, j in self.features), 1]) > 0
        g_left, q_left = (
            (at.left[i] * (1 + more[self._rows.owner])).upper().max(0.0) for i in (0, 1)
        )
        bending = abs(rates[-1]) * norms[-1] + (curved * diagonal(at.T).root_above())[is_bent].sum()
        # The whitened parts add up to I and the miss, which so counts once more.
        miss, extent = diagonal(at.T).root_above()[-1], less[:-1].largest()
        for level in (*(less[k] for k in range(d - 1)), 0 * miss):
            extent = (((less[:-1] - level).max(0.0) * norms[:-1]).sum() + level).or_lower(extent)
        room = (1 - extent * (1 + miss) - bending - g_left).lower().if_nonnegative()

        D = at.T / 2 - at.R
        DJ = (D[:, :, None] * J).sum(1)
        linear = (at.alpha[:, None] * J).sum()
        square = (at.alpha[:, None, None] * B + J[:, :, None] * DJ[:, None] / 2).sum()
        cubic = (at.alpha[:, None, None, None] * C + DJ[:, :, None, None] * B[:, None]).sum()
        turned = at.U
        for _ in range(3):
            turned = (turned[:, :, :, None] * J[:, None, None]).sum()
        cubic += turned / 2 - at.S * rates[:, None, None] * rates[:, None] * rates / 6
        orders = itertools.permutations(range(3))
        cubic = (
            total(cubic.moved(functools.partial(np.transpose, axes=(*x, 3))) for x in orders) / 6
        )

        stray = ((sizes[0] + curved) * diagonal(at.R).root_above()).sum()
        pull = (g_left * q_left).root_above()
        left = (g_left + q_left + pull * (2 * stray + pull)) / room / 2
        left += g_left * stray * stray / (room * room) / 2
        tight, whole = (
            _leftover(at, sizes, x, DJ, abs(rates), norms, room) for x in (0 * loose, loose)
        )
        flat = (whole[0] - tight[0]).max(whole[1] - tight[1])
        square = (square + square.swap(0, 1)) / 2
        return _planes(
            boxes, at.value, (linear, square, cubic), flat, tight[0] + left, tight[1] + left
        )


def _feature(variance: _BallCubic, power: _BallCubic, k: int, d: int) -> list[Balls]:
    """Its terms of each degree as tensors, their sizes, `rest` and `loose`."""
    tensors, sizes, units = [], [], np.eye(d)
    for degree in (1, 2, 3):
        terms = [variance.terms[degree - j] * power.terms[j] for j in range(degree + 1)]
        places = ([units[k]] * (degree - j) + [units[-1]] * j for j in range(degree + 1))
        masks = [functools.reduce(np.multiply.outer, x)[..., None] for x in places]
        tensors.append(total(term * mask for term, mask in zip(terms, masks, strict=True)))
        sizes.append(total(map(abs, terms)))
    return [*tensors, *sizes, *variance.times(power)[1:]]


def _leftover(
    at: _Found,
    sizes: list[Balls],
    loose: Balls,
    DJ: Balls,
    rates: Balls,
    norms: Balls,
    room: Balls,
) -> tuple[Balls, Balls]:
    """How far above its cubic the likelihood can be, and how far below."""

    def form(matrix: Balls, x: Balls) -> Balls:
        return ((abs(matrix) * x).sum(1) * x).sum()

    def triple(a: Balls, b: Balls, c: Balls) -> Balls:
        return (((abs(at.U) * c).sum(2) * b).sum(1) * a).sum()

    straight, rest = sizes[0], sizes[3] + loose
    curved = sizes[1] + sizes[2] + rest
    whole = straight + curved
    either = (abs(at.alpha) * rest + abs(DJ).sum(1) * (sizes[2] + rest)).sum()
    either += form(at.T / 2 - at.R, curved) / 2 + triple(curved, whole, whole) / 2
    either += (triple(straight, curved, whole) + triple(straight, straight, curved)) / 2
    square, F = form(at.products.root_above(), rates), form(at.T, curved).root_above()
    norm = (rates * norms).sum()
    either += F * (3 * square + F * (3 * norm + F)) / 6
    fourth, pulled = square + F * (2 * norm + F), form(at.pulls, whole)
    return either + fourth * fourth / room / 8, either + pulled * pulled / room / 2


def _planes(
    boxes: AxisBatch,
    value: Balls,
    polynomial: tuple[Balls, Balls, Balls],
    flat: Balls,
    above: Balls,
    below: Balls,
) -> Proved:
    (linear, H, C), u, bounded, d = polynomial, boxes.u, boxes.is_bounded, len(boxes.lo)
    half, same = boxes.half.where(bounded, 1.0), np.eye(d, dtype=bool)[..., None]
    means, squares, cubes = (x.where(bounded, 0.0) / half for x in h_moments(boxes))
    squares, cubes = squares / half, cubes / (half * half)
    # What the stored slope leaves of the linear terms.
    flat += abs((u.slope - boxes.slope) * half + linear).where(bounded, 0.0).sum()
    C += (u.cubic * half * half * half).where(bounded, 0.0) * (same[:, None] & same)
    moments = means, squares, cubes
    third = [
        functools.reduce(operator.mul, (moments[at.count(k) - 1][k] for k in set(at)))
        for at in itertools.product(range(d), repeat=3)
    ]
    skew, reach = (C.reshape(d**3, -1) * stacked(third)).sum(), abs(C).sum(2).sum(1)
    highest, lowest = (
        diagonal(H) + (bend * half * half / 2).where(bounded, 0.0)
        for bend in (u.most_bend, u.least_bend)
    )
    H = H.where(~same, 0.0)
    cross, pull, spread = abs(H).sum(1) + reach, (H * means).sum(1), squares - means * means
    quartic = (6 * squares - 1).max(0.0) / 5
    fourth = quartic.largest()
    single = (
        abs(highest) * (quartic - squares * squares).root_above()
        + 2 * abs(pull) * spread.root_above()
    )
    sd = (single * single + 2 * spread * (H * H * spread).sum(1)).sum().root_above()
    sd += (reach * quartic.root_above()).sum() + above * fourth.root_above()
    least, most = (highest - cross).min(0.0).sum(), (highest + cross).max(0.0).sum() + above
    mean = (pull * means).sum() + skew
    excess = log_mean_exp(least, most, mean + (highest * squares).sum() + above * fourth, sd * sd)
    base, floor = boxes.base()
    high, low = base + value + flat, base + value - flat + floor.where(~bounded, 0.0).sum()
    return Proved(
        high + most,
        low + (lowest - cross).min(0.0).sum() - below,
        low + boxes.log_volume() + mean + (lowest * squares).sum() - below * fourth,
        high + boxes.log_volume() + excess,
    )
