"""The kernels that Python calls, each over a batch of boxes or points."""

from math import inf, isnan
from typing import NamedTuple

import numpy as np

from pymc_exactbox.bounds.kernels import table
from pymc_exactbox.bounds.kernels.axis import ends, expand, line_error
from pymc_exactbox.bounds.kernels.boxes import (
    CORNERS,
    EXPANSION,
    GAP,
    MASS_LOWER,
    MASS_UPPER,
    MILD_CORNERS,
    NO_BOUND,
    RULE,
    SLOPE,
    SPLIT_AXIS,
    TOP,
    Anchor,
    Axes,
    Work,
)
from pymc_exactbox.bounds.kernels.expansion import place_middle
from pymc_exactbox.bounds.kernels.planes import expansion_bound
from pymc_exactbox.bounds.kernels.splitting import loosest_axis, outward_axis, tangents_axis
from pymc_exactbox.bounds.kernels.store import MISSES, WAITING, WITH_MOMENTS, Store, find, load
from pymc_exactbox.bounds.kernels.tangents import tangent_bound
from pymc_exactbox.bounds.kernels.wide import wide_bound
from pymc_exactbox.runtime.jit import inner, kernel, log
from pymc_exactbox.runtime.references import by_reference

# The tangents cannot win while the expansion is this tight.
_TIGHT_GAP, _WORTH = 3.0, 0.3
_WIDE_RULES = (float(CORNERS), 6.0, 14.0, 30.0, MILD_CORNERS)
# Nearer the centre than this, a cut is a cheaper cure for an infinite bound than the wide rules.
_FAR = 4.0


class Thrift(NamedTuple):
    """When a box does without an evaluation of its own. No bound's truth depends on it."""

    log_mass: float  # if its anchor leaves less mass than this in doubt
    top: float  # if its top is lower than this
    share: float  # if its anchor costs at most this many times what its width does


@kernel
def bound_boxes(
    arrays: Axes,
    evaluations: Store,
    loaded: Anchor,
    scratch: Work,
    levels: Thrift,
    lo: np.ndarray,
    hi: np.ndarray,
    planes: np.ndarray,
    boxes: np.ndarray,
    results: np.ndarray,
) -> int:
    """Bound the listed boxes, from the anchors in their results if those are good enough.

    Those that wait for evaluations move to the front of `boxes`, and their number is returned.
    `results` has one spare row at the end. If `planes` has rows, each has a box's own prior slopes,
    which overwrite those in `arrays`, and then a height that its bounds will gain.
    """
    axes, store = by_reference(arrays), by_reference(evaluations)
    anchor, work = by_reference(loaded), by_reference(scratch)
    anchor.row[0], n_waiting, d = -1, 0, lo.shape[1]
    for i in range(len(boxes)):
        box, misses = boxes[i], store.counts[MISSES]
        out, trial, thrift = results[box], results[-1], levels
        if len(planes):
            thrift = Thrift(
                levels.log_mass - planes[box, d], levels.top - planes[box, d], levels.share
            )
            for k in range(d):
                axes.prior_slope[k] = planes[box, k]
        is_in_reach, c = place_middle(axes, work, lo[box], hi[box]), out[SLOPE + d :]
        while True:
            is_own = True
            for k in range(d):
                c[k] = work.middle[k] if isnan(c[k]) else c[k]
                is_own &= c[k] == work.middle[k]
            row = find(store, c, WITH_MOMENTS)
            if row == WAITING:
                break
            load(axes, store, row, anchor)
            is_enough, slack = _from_anchor(
                axes, store, anchor, work, thrift, lo[box], hi[box], is_in_reach, out, trial
            )
            if is_enough or store.counts[MISSES] > misses:
                break
            if is_own:
                if _needs_wide_rules(axes, lo[box], hi[box], out, slack):
                    _by_wide_rules(axes, store, work, lo[box], hi[box], out, trial)
                break
            for k in range(d):
                c[k] = work.middle[k]
        if store.counts[MISSES] > misses:
            boxes[n_waiting] = box
            n_waiting += 1
    return n_waiting


@inner
def _from_anchor(
    axes: Axes,
    store: Store,
    anchor: Anchor,
    work: Work,
    thrift: Thrift,
    lo: np.ndarray,
    hi: np.ndarray,
    is_in_reach: bool,
    out: np.ndarray,
    trial: np.ndarray,
) -> tuple[bool, float]:
    """The better of the expansion and the tangents. Returns whether it will do, and its slack."""
    out[TOP] = out[GAP] = out[MASS_UPPER] = slack = inf
    out[MASS_LOWER], out[RULE], axis, loss = -inf, NO_BOUND, -1, 0.0
    if is_in_reach:
        slack = expansion_bound(axes, anchor, work, lo, hi, out)
    if slack < inf and thrift.top > -inf:
        axis, loss = loosest_axis(work.top_loss)
        loss = min(loss, out[TOP] - thrift.top) / 2
    elif slack < inf:
        axis = loosest_axis(work.loss)[0]
        loss = out[MASS_UPPER] - out[MASS_LOWER] if out[MASS_UPPER] < inf else out[GAP]
        loss = max(min(loss, 1e3) - slack, 0.0)
    for attempt in range(0 if out[GAP] < _TIGHT_GAP else 1 if is_in_reach else 2):
        if _is_negligible(out, thrift, 1.0):
            break
        tangents_slack = tangent_bound(axes, store, anchor, work, lo, hi, attempt > 0, trial)
        # A lower bound is worth a somewhat looser upper one.
        margin = _WORTH if out[MASS_LOWER] > out[MASS_UPPER] - _TIGHT_GAP else 0.0
        if _take_if_better(trial, out, len(lo), margin):
            slack = tangents_slack
            axis, loss = tangents_axis(axes, anchor, work.loss, lo, hi, out[SLOPE:])
            # So small a box deserves an expansion, and with it a lower bound.
            loss = 0.0 if loss < _TIGHT_GAP else loss
    if axis < 0 or slack == inf:
        axis = outward_axis(axes.centre, lo, hi, out[SLOPE:])
    out[SPLIT_AXIS] = axis
    in_doubt = min(slack, 1.0) if out[RULE] == EXPANSION else 1.0
    is_enough = slack < thrift.share * loss and not _is_endless_far_out(axes, lo, hi, out)
    return is_enough or _is_negligible(out, thrift, in_doubt), slack


@inner
def _is_negligible(out: np.ndarray, thrift: Thrift, in_doubt: float) -> bool:
    return out[MASS_UPPER] + log(in_doubt) < thrift.log_mass or out[TOP] < thrift.top


@inner
def _take_if_better(trial: np.ndarray, out: np.ndarray, d: int, margin: float) -> bool:
    is_better = trial[MASS_UPPER] + margin < out[MASS_UPPER] or (
        out[MASS_UPPER] == inf and trial[TOP] <= out[TOP]
    )
    for k in range(SLOPE + d if is_better else 0):
        out[k] = trial[k]
    return is_better


@inner
def _is_endless_far_out(axes: Axes, lo: np.ndarray, hi: np.ndarray, out: np.ndarray) -> bool:
    """Whether the plane still rises on an unbounded axis that has been cut several times."""
    for k in range(len(lo)):
        near, far = ends(lo[k], hi[k], axes.centre[k])
        if abs(far) == inf and abs(near - axes.centre[k]) > _FAR and out[SLOPE + k] * far > 0:
            return True
    return False


@inner
def _needs_wide_rules(
    axes: Axes, lo: np.ndarray, hi: np.ndarray, out: np.ndarray, slack: float
) -> bool:
    return out[GAP] >= _TIGHT_GAP and (slack > _TIGHT_GAP or _is_endless_far_out(axes, lo, hi, out))


@inner
def _by_wide_rules(
    axes: Axes,
    store: Store,
    work: Work,
    lo: np.ndarray,
    hi: np.ndarray,
    out: np.ndarray,
    trial: np.ndarray,
) -> None:
    misses = store.counts[MISSES]
    for rule in _WIDE_RULES:
        is_bounded = wide_bound(axes, store, work, lo, hi, rule, trial)
        if is_bounded and _take_if_better(trial, out, len(lo), 0.0):
            out[SPLIT_AXIS] = outward_axis(axes.centre, lo, hi, out[SLOPE:])
        if store.counts[MISSES] > misses:
            break
        if is_bounded and (rule == CORNERS or trial[MASS_UPPER] < inf):
            break


@kernel
def log_densities(
    arrays: Axes, points: np.ndarray, anchors: np.ndarray, rows: np.ndarray, results: np.ndarray
) -> None:
    """Write log f and its allowance, then if `rows` has moments, its gradient, Hessian and T."""
    axes, d = by_reference(arrays), points.shape[1]
    g, q, T, R, _ = table.offsets(d)
    for i in range(len(points)):
        here, out = rows[i], results[i]
        out[0] = axes.constant - 0.5 * (here[table.G] + here[table.Q])
        out[1] = here[table.G_ERROR] + here[table.Q_ERROR] + axes.constant_error
        for k in range(d):
            doubt = line_error(axes, k, anchors[i, k], here[table.XI])
            u = expand(axes, k, points[i, k], 0.0, doubt)
            out[0] += u.value
            out[1] += u.allowance
            if len(here) > table.MOMENTS:
                alpha = 0.5 * (here[q + k] - here[g + k])
                out[2 + k] = u.slope + alpha
                for m in range(d):
                    out[2 + d + k * d + m] = 0.5 * here[T + k * d + m] - here[R + k * d + m]
                    out[2 + d + (d + k) * d + m] = here[T + k * d + m]
                out[2 + d + k * d + k] += u.least_bend + alpha
