"""`subdivide`: know a line form's log density to a set accuracy wherever it is high."""

from __future__ import annotations

import html
import math
import numbers
import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pymc_exactbox.bounds.climb import find_centre, natural_scales
from pymc_exactbox.bounds.partition import Partition
from pymc_exactbox.bounds.row_target import RowTarget
from pymc_exactbox.lines import paper
from pymc_exactbox.lines.line_form import LineForm, row_form
from pymc_exactbox.model import LogPrior
from pymc_exactbox.runtime.limits import require_box_count

_COLUMNS = ["e_lo", "e_hi", "s_lo", "s_hi", "lower", "upper"]
History = list[tuple[int, int, float]]


@dataclass(frozen=True, eq=False, repr=False)
class Subdivision:
    """Boxes that tile the starting box, each with bounds on log f.

    `history` has a row per iteration: the numbers of `active` and `inactive` boxes, and `L`, the
    lower bound on the maximum. `converged` says that no box is still active.
    """

    lines: LineForm
    boxes: pd.DataFrame
    converged: bool
    history: pd.DataFrame

    def _summary(self) -> str:
        top = self.boxes[["lower", "upper"]].max() * 100
        best = self.boxes.loc[self.boxes["lower"].idxmax()]
        state = "converged" if self.converged else "NOT converged"
        return (
            f"{len(self.boxes):,} boxes after {len(self.history)} iterations, {state}. The maximum "
            f"of log f is from {np.floor(top.lower) / 100:.2f} to {np.ceil(top.upper) / 100:.2f}"
            f"; the best box starts at var_e = {best.e_lo:.5g}, var_s = {best.s_lo:.5g}."
        )

    def __repr__(self) -> str:
        return self._summary()

    def _repr_html_(self) -> str:
        return f"<p>{html.escape(self._summary())}</p>{self.history.to_html(index=False)}"


@dataclass(frozen=True)
class _Rule:
    """When to stop: the paper's killfunc, and its limits."""

    eps: float
    drop: float
    delta: np.ndarray
    ratio: bool
    maxit: float
    max_boxes: int

    def undecided(self, bounds: np.ndarray, level: float) -> np.ndarray:
        lower, upper = bounds.T
        with np.errstate(invalid="ignore"):
            return ~((upper < level - self.drop) | (upper - lower < self.eps))

    def narrow(self, boxes: np.ndarray) -> np.ndarray:
        """For each box and axis, whether it is below the resolution asked for."""
        with np.errstate(divide="ignore"):
            edges = np.log(boxes) if self.ratio else boxes
        return edges[:, 1::2] - edges[:, ::2] < self.delta


def subdivide(
    lines: LineForm,
    box: ArrayLike | str | None = None,
    *,
    eps: float = 1,
    drop: float = 10,
    maxit: float | None = None,
    delta: tuple[float, float] = (0, 0),
    ratio: bool = False,
    method: str = "tight",
    max_boxes: int = 4_000_000,
) -> Subdivision:
    """Cut a box until log f is known to `eps` in each part, or is `drop` below its maximum there.

    This is ``findf`` of Lavine, Bray and Hodges (2015), whose M is `drop`.

    Parameters
    ----------
    lines : LineForm
    box : ``((e_lo, e_hi), (s_lo, s_hi))`` or "B1", optional
        "B1" reaches the largest intercepts, and holds every local maximum. The default holds
        B1, and outside it log f is proved to be `drop` below its maximum (the paper's D1).
    eps, drop : float
        In log units.
    maxit : int, optional
        The most iterations. One iteration cuts a box into at most four.
    delta : (float, float)
        Values of `var_e` and of `var_s` that are closer than this are not told apart.
    ratio : bool
        Whether `delta` applies to their logs.
    method : "tight" or "paper"
        "paper" bounds each line alone and cuts both sides at their midpoints, as published.
        "tight" adds the third-order bound, and cuts one side at a time in logs.
    max_boxes : int
        Stop, with a warning, rather than pass this many boxes.

    Returns
    -------
    Subdivision

    Examples
    --------
    >>> import pymc_exactbox as xb
    >>> lines = xb.LineForm(a=[4, 0], b=[1, 1], c=[3, 12], d=[20, 11])
    >>> xb.subdivide(lines, eps=0.5, drop=5).converged
    True
    """
    if not isinstance(lines, LineForm):
        raise TypeError(f"lines must be a LineForm, not {type(lines).__name__}")
    if method not in ("tight", "paper"):
        raise ValueError(f'method must be "tight" or "paper", not {method!r}')
    maxit = math.inf if maxit is None else maxit
    if np.shape(delta) != (2,):
        raise ValueError(f"delta must be a pair, for var_e and var_s, not {delta!r}")
    settings = [("eps", eps), ("drop", drop), ("maxit", maxit), *(("delta", x) for x in delta)]
    for name, value in settings:
        if not (isinstance(value, numbers.Real) and value >= 0):
            raise ValueError(f"{name} must be a number of at least 0, not {value!r}")
    require_box_count(max_boxes)
    rule = _Rule(eps, drop, np.array(delta, dtype=float), ratio, maxit, int(max_boxes))
    start = _starting_box(lines, box, drop)
    if method == "paper" and np.isinf(start).any():
        raise ValueError('method="paper" cuts at midpoints, so it needs a bounded box')

    table, history = (_as_published if method == "paper" else _tightly)(lines, start, rule)
    converged = bool(history) and history[-1][0] == 0
    if not converged and len(history) < maxit:
        warnings.warn(
            f"subdivide stopped unfinished at {len(table):,} boxes. Their bounds are still true. "
            "Raise eps, delta or max_boxes, or lower drop.",
            stacklevel=2,
        )
    iterations = pd.DataFrame(history, columns=["active", "inactive", "L"])
    iterations.insert(0, "iteration", np.arange(1, len(history) + 1))
    return Subdivision(lines, pd.DataFrame(table, columns=_COLUMNS), converged, iterations)


def _starting_box(lines: LineForm, box: ArrayLike | str | None, drop: float) -> np.ndarray:
    if box is None:
        return paper.covering_box(lines, drop)
    is_named = isinstance(box, str) and box == "B1"
    try:
        edges = paper.intercept_box(lines) if is_named else np.array(box, dtype=float).reshape(2, 2)
    except (TypeError, ValueError):
        if is_named:
            raise
        raise ValueError(f'box must be ((e_lo, e_hi), (s_lo, s_hi)) or "B1", not {box!r}') from None
    edges = edges.ravel()
    if not ((edges[::2] >= 0) & (edges[::2] < edges[1::2])).all():
        raise ValueError(
            f"each side of the box needs 0 <= low < high, but they are {edges.tolist()}"
        )
    return edges


def _as_published(lines: LineForm, start: np.ndarray, rule: _Rule) -> tuple[np.ndarray, History]:
    active, inactive, n_inactive, level = start[None], [], 0, -math.inf
    bounds = paper.line_bounds(lines, active)
    history: History = []
    while len(active) and len(history) < rule.maxit:
        level = max(level, bounds[:, 0].max())
        divide = rule.undecided(bounds, level) & ~rule.narrow(active).any(axis=1)
        if n_inactive + len(active) + 3 * divide.sum() > rule.max_boxes:
            break
        inactive.append(np.column_stack([active[~divide], bounds[~divide]]))
        n_inactive += len(inactive[-1])
        active = paper.quarters(active[divide])
        bounds = paper.line_bounds(lines, active)
        history.append((len(active), n_inactive, level))
    return np.vstack([np.column_stack([active, bounds]), *inactive]), history


def _tightly(lines: LineForm, start: np.ndarray, rule: _Rule) -> tuple[np.ndarray, History]:
    with np.errstate(divide="ignore"):
        logs = np.log(start)
    form = row_form(lines)
    priors = [LogPrior(lower=low, upper=high) for low, high in logs.reshape(2, 2)]
    guess = np.clip(natural_scales(form), logs[::2], logs[1::2])
    target = find_centre(RowTarget.build(form, priors, guess))
    boxes = Partition.orthants(target, target.lower, target.upper)

    def assess(boxes: Partition) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        corners = np.stack([boxes.lo, boxes.hi], axis=2).reshape(-1, 4)
        with np.errstate(over="ignore"):
            edges = np.where(corners == logs, start, np.exp(corners))
        bounds = paper.line_bounds(lines, edges)
        bounds[:, 0] = np.maximum(bounds[:, 0], boxes.bottom)
        bounds[:, 1] = np.minimum(bounds[:, 1], boxes.top)
        axes = boxes.steepest_axis
        divide = rule.undecided(bounds, bounds[:, 0].max())
        rows = np.flatnonzero(divide & ~rule.narrow(edges)[np.arange(len(axes)), axes])
        return np.column_stack([edges, bounds]), rows, axes[rows]

    table, rows, axes = assess(boxes)
    history: History = []
    level = -math.inf
    while len(history) < rule.maxit:
        before = len(boxes)
        for _ in range(2):
            if len(rows) and len(boxes) + len(rows) <= rule.max_boxes:
                boxes = boxes.split(target, rows, axes)
                table, rows, axes = assess(boxes)
        if len(rows) and len(boxes) == before:
            break
        level = max(level, table[:, 4].max())
        history.append((len(rows), len(boxes) - len(rows), level))
        if len(rows) == 0:
            break
    return table, history
