"""The bounds, starting boxes and rule of Lavine, Bray and Hodges (2015).

A box is a row ``e_lo, e_hi, s_lo, s_hi``.
"""

from __future__ import annotations

import math

import numpy as np

from pymc_exactbox.lines.line_form import LineForm
from pymc_exactbox.runtime.jit import inner, kernel, log
from pymc_exactbox.runtime.running import compile_once, in_threads

_MOST_DOUBLINGS = 900


@inner
def _term(c: float, d: float, t: float) -> tuple[float, float]:
    """One line's term at t, or its limit at 0 or infinity, and the size of its parts."""
    if t == 0.0 and d > 0.0:
        return -math.inf, 0.0
    logarithm = c * log(t) if c != 0.0 else 0.0
    ratio = d / t if d > 0.0 else 0.0
    size = abs(logarithm) + ratio + abs(c)
    return -0.5 * (logarithm + ratio), size if size < math.inf else 0.0


@kernel
def _bound_lines(lines: np.ndarray, boxes: np.ndarray, bounds: np.ndarray) -> None:
    rounding = 2.0**-52 * (16 + len(lines))
    for i in range(len(boxes)):
        lower = upper = lower_size = upper_size = 0.0
        for j in range(len(lines)):
            a, b, c, d = lines[j, 0], lines[j, 1], lines[j, 2], lines[j, 3]
            near = (a * boxes[i, 2] if a > 0 else 0.0) + (b * boxes[i, 0] if b > 0 else 0.0)
            far = (a * boxes[i, 3] if a > 0 else 0.0) + (b * boxes[i, 1] if b > 0 else 0.0)
            low, high = _term(c, d, near), _term(c, d, far)
            if low[0] > high[0]:
                low, high = high, low
            if c > 0 and near < d / c < far:
                high = _term(c, d, d / c)
            lower, lower_size = lower + low[0], lower_size + low[1]
            upper, upper_size = upper + high[0], upper_size + high[1]
        # Infinities of both signs leave nothing known.
        bounds[i, 0] = -math.inf if math.isnan(lower) else lower - rounding * lower_size
        bounds[i, 1] = math.inf if math.isnan(upper) else upper + rounding * upper_size


def line_bounds(lines: LineForm, boxes: np.ndarray) -> np.ndarray:
    """The paper's equation 14: a lower and an upper bound on log f for each box."""
    table = np.column_stack([lines.a, lines.b, lines.c, lines.d])

    def run(rows: slice) -> np.ndarray:
        some = np.array(boxes[rows], dtype=float, order="C")
        bounds = np.empty((len(some), 2))
        compile_once(_bound_lines)(table, some, bounds)
        return bounds

    return in_threads(run, len(boxes), 40 * len(table) + 1)


def intercept_box(lines: LineForm) -> np.ndarray:
    """The paper's B1, which reaches the largest intercepts and so holds every local maximum."""
    if (lines.c <= 0).any():
        raise ValueError(
            "a line with c <= 0 has no intercept, so there is no default box; give one"
        )
    ends = []
    for name, slope in (("var_e", lines.b), ("var_s", lines.a)):
        if not slope.any():
            raise ValueError(
                f"The density does not depend on {name}, so no box holds all its high ground. "
                "Give a box, or add a prior."
            )
        ends += [0.0, np.max(lines.d[slope > 0] / (lines.c * slope)[slope > 0])]
    return np.array(ends)


def covering_box(lines: LineForm, drop: float) -> np.ndarray:
    """A box that satisfies D1: it holds B1, and outside it log f is `drop` below its top."""
    box = intercept_box(lines)
    if not lines.d.any() or drop == math.inf:
        raise ValueError("no bounded box satisfies D1 for these lines and this drop; give a box")
    box[[1, 3]] = np.where(box[[1, 3]] > 0, box[[1, 3]], box.max())
    e, s = np.meshgrid(*(end * np.logspace(-24, 0, 49) for end in box[[1, 3]]))
    points = np.column_stack([e.ravel(), e.ravel(), s.ravel(), s.ravel()])
    level = line_bounds(lines, points)[:, 0].max() - drop
    for name, side in (("var_e", 0), ("var_s", 2)):
        strips = np.tile([0.0, np.inf, 0.0, np.inf], (_MOST_DOUBLINGS, 1))
        with np.errstate(over="ignore"):
            strips[:, side] = box[side + 1] * 2.0 ** np.arange(_MOST_DOUBLINGS)
        low_enough = (line_bounds(lines, strips)[:, 1] <= level) & np.isfinite(strips[:, side])
        if not low_enough.any():
            raise ValueError(
                f"No box can be proved to satisfy D1: the density is unbounded, or does not fall "
                f"by {drop:g} as {name} grows. Give a box."
            )
        box[side + 1] = strips[low_enough.argmax(), side]
    return box


def quarters(boxes: np.ndarray) -> np.ndarray:
    """Each box cut in four, at the midpoints of its sides."""
    e_lo, e_hi, s_lo, s_hi = boxes.T
    e_mid, s_mid = (e_lo + e_hi) / 2, (s_lo + s_hi) / 2
    parts = [
        (*e, *s) for e in ((e_lo, e_mid), (e_mid, e_hi)) for s in ((s_lo, s_mid), (s_mid, s_hi))
    ]
    return np.array(parts).transpose(2, 0, 1).reshape(-1, 4)
