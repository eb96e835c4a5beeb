"""The rows that set the draws of the scales against proved bounds, or against an estimate."""

from dataclasses import replace
from typing import Literal

import numpy as np

from pymc_exactbox.certificate.draws import REPRESENTABLE
from pymc_exactbox.certificate.interval import percent_range
from pymc_exactbox.diagnostics import limits
from pymc_exactbox.diagnostics.estimated import EstimatedRecord, Yardstick
from pymc_exactbox.diagnostics.rows import FALSE_ALARMS, Check, Kind, percent
from pymc_exactbox.model.parameters import shown

# Doubles hold no variance much beyond this, in logs. A draw out there may stand for any further.
_CLIPPED = REPRESENTABLE - 1
_FIRST_RANKS = 65
_SECTIONS = 4
# A set with less mass than this part of its share of the draws is a fault in its own right.
_NEARLY_EMPTY = 0.01

Side = Literal["below", "above"]


def on_axes(record: Yardstick, draws: np.ndarray) -> np.ndarray:
    """Declared values, with the scales on the last axis, as finite points."""
    columns = [s.coordinate.on_axis(draws[..., k]) for k, s in enumerate(shown(record.scales))]
    points = np.stack(columns, axis=-1) if columns else draws
    return np.nan_to_num(points, posinf=_CLIPPED, neginf=-_CLIPPED)


def is_clipped(points: np.ndarray) -> np.ndarray:
    return np.abs(points) >= _CLIPPED


def declared_cdf(record: Yardstick, axis: int, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Bounds on the probability that a scale is at most each value, as the model declares it."""
    coordinate = record.scales[axis].coordinate
    x = np.clip(coordinate.on_axis(values), -_CLIPPED, _CLIPPED)
    lower, upper = record.cdf(axis, x)
    lower, upper = np.where(x > -_CLIPPED, lower, 0.0), np.where(x < _CLIPPED, upper, 1.0)
    return (lower, upper) if coordinate.direction > 0 else (1 - upper, 1 - lower)


def check_scales(
    record: Yardstick, draws: np.ndarray, points: np.ndarray | None, ess: int
) -> list[Check]:
    """The rows for draws with shape (chain, draw, scale). Modes need `points`, on every axis."""
    n_scales = draws.shape[-1]
    if not record.scales:
        return []
    if isinstance(record, EstimatedRecord):
        ess = record.shared_accuracy(ess)
    n_modes = len(record.modes.peaks)
    alpha = FALSE_ALARMS["scales"] / (3 if n_modes > 1 else 2)
    checks, strays = [], []
    if n_modes > 1 and points is not None:
        modes = record.modes.assign(points.reshape(-1, len(record.scales)))
        checks += _check_modes(record, modes.reshape(draws.shape[:2]), ess, alpha)
    for axis in range(n_scales):
        ordered = np.sort(draws[..., axis], axis=None)
        checks.append(_check_cdf(record, axis, ordered, limits.cdf_limit(ess, alpha / n_scales)))
        checks += _check_tails(record, axis, ordered, limits.tail_limit(ess, alpha / n_scales / 2))
        strays.append(_check_strays(record, axis, ordered, ess))
    # A bias crowds a tail as well, and that needs no row of its own.
    if not all(check.passed for check in checks):
        strays = [c for c in strays if c.passed or c.mass_upper < _NEARLY_EMPTY * c.share]
    return checks + strays


def mass_in_words(record: Yardstick, lower: float, upper: float) -> str:
    if isinstance(record, EstimatedRecord):
        return f"about {percent((lower + upper) / 2)}" if lower else "next to none"
    if upper >= 0.001:
        return percent_range(lower, upper)
    return next(f"under {x}%" for x in ("0.0001", "0.001", "0.01", "0.1") if upper < float(x) / 100)


def mode_mass_in_words(record: Yardstick, mode: int | np.ndarray) -> str:
    """Of one mode, or of several together."""
    lower, upper = record.modes.mass_lower[mode], record.modes.mass_upper[mode]
    mass = float(lower.sum()), min(float(upper.sum()), 1.0)
    return (
        mass_in_words(record, *mass)
        if isinstance(record, EstimatedRecord)
        else percent_range(*mass)
    )


def _share_in_words(share: float) -> str:
    return f"{percent(share)} of their draws" if share else "none of their draws"


def _one_side(
    record: Yardstick,
    kind: Kind,
    axis: int,
    side: Side,
    edge: float,
    numbers: tuple[float, float, float, float],
    passed: bool,
) -> Check:
    """`numbers` are the share, the bounds on the mass, and the allowed error."""
    name, (share, lower, upper, _) = record.names[axis], numbers
    where = f"{name} {'<' if side == 'below' else '>'} {edge:.4g}"
    title, verb = str(kind), f"put {_share_in_words(share)} at"
    if kind == "tail":
        title, verb = "lower tail" if side == "below" else "upper tail", "never reached"
    elif kind == "stray":
        title, where = "stray draws", f"{name} {'<=' if side == 'below' else '>='} {edge:.4g}"
    mass = mass_in_words(record, lower, upper)
    finding = f"the chains {verb} {where}, which holds {mass} of the posterior."
    check = Check(kind, name, title, where, *numbers, passed, finding)
    return replace(check, severity=check.error, subject=axis, side=side, edge=edge)


def _check_modes(record: Yardstick, modes: np.ndarray, ess: int, alpha: float) -> list[Check]:
    found = record.modes
    n_modes = len(found.peaks)
    # With two modes, too few draws in one is the same event as too many in the other.
    alpha /= n_modes if n_modes > 2 else 1
    checks = []
    for mode, count in enumerate(np.bincount(modes.ravel(), minlength=n_modes).tolist()):
        lower, upper = float(found.mass_lower[mode]), float(found.mass_upper[mode])
        too_few, too_many = limits.count_limits(ess, lower, upper, alpha)
        share = count / modes.size
        is_short = share < (lower + upper) / 2
        allowed = lower - too_few / ess if is_short else too_many / ess - upper
        passed = too_few * modes.size < count * ess < too_many * modes.size
        where = record.mode_place(mode)
        finding = (
            f"the chains put {_share_in_words(share)} in the mode at {where}, which holds "
            f"{mode_mass_in_words(record, mode)} of the posterior."
        )
        if share and (absent := int((modes != mode).all(axis=1).sum())):
            finding += f" {absent} of the {len(modes)} chains never entered it."
        numbers = share, lower, upper, allowed
        check = Check("mode", "", f"mode {mode}", where, *numbers, passed, finding, subject=mode)
        checks.append(replace(check, severity=check.error))
    return checks


def _check_tails(record: Yardstick, axis: int, ordered: np.ndarray, allowed: float) -> list[Check]:
    least, most = ordered[0], ordered[-1]
    lower, upper = (ends.tolist() for ends in declared_cdf(record, axis, ordered[[0, -1]]))
    below, above = (0.0, lower[0], upper[0], allowed), (0.0, 1 - upper[1], 1 - lower[1], allowed)
    return [
        _one_side(record, "tail", axis, "below", least, below, below[1] <= allowed),
        _one_side(record, "tail", axis, "above", most, above, above[1] <= allowed),
    ]


def _check_strays(record: Yardstick, axis: int, ordered: np.ndarray, ess: int) -> Check:
    """Too many draws beyond some value. Less than one in `ess` may have under- or overflowed."""
    clipped = is_clipped(record.scales[axis].coordinate.on_axis(ordered))
    if clipped.mean() < 1 / ess:
        ordered = ordered[~clipped]
    ranks = limits.stray_ranks(len(ordered))
    edges = ordered[np.concatenate([ranks - 1, -ranks])]
    lower, upper = declared_cdf(record, axis, edges)
    is_below = np.arange(len(edges)) < len(ranks)
    lower, upper = np.where(is_below, lower, 1 - upper), np.where(is_below, upper, 1 - lower)
    alpha = FALSE_ALARMS["stray"] / 2 / len(record.names)
    at, passed = limits.worst_stray(np.tile(ranks, 2) / len(ordered), upper, ess, alpha)
    beyond = ordered <= edges[at] if is_below[at] else ordered >= edges[at]
    numbers = float(beyond.mean()), float(lower[at]), float(upper[at]), np.nan
    side: Side = "below" if is_below[at] else "above"
    return _one_side(record, "stray", axis, side, edges[at], numbers, passed)


def _check_cdf(record: Yardstick, axis: int, ordered: np.ndarray, allowed: float) -> Check:
    """Find the worst draw, and bound the CDF only between ranks where a worse one could lie."""
    n = len(ordered)
    lower, upper = np.full((2, n), np.nan)
    fresh = np.unique(np.linspace(0, n - 1, _FIRST_RANKS).round().astype(int))
    while len(fresh):
        lower[fresh], upper[fresh] = declared_cdf(record, axis, ordered[fresh])
        ranks = np.flatnonzero(~np.isnan(lower))
        shortfall, excess = lower[ranks] - ranks / n, (ranks + 1) / n - upper[ranks]
        worst = float(max(shortfall.max(), excess.max()))
        a, b = ranks[:-1], ranks[1:]
        may_be_worse = np.maximum(lower[b] - (a + 1) / n, b / n - upper[a]) > max(worst, 0.0)
        between = np.linspace(a[may_be_worse], b[may_be_worse], _SECTIONS + 1)
        fresh = np.setdiff1d(between.round().astype(int), ranks)

    # Report the side of the worst draw that has too few.
    side: Side
    if shortfall.max() >= excess.max():
        at = ranks[shortfall.argmax()]
        side, share, low, high = "below", at / n, lower[at], upper[at]
    else:
        at = ranks[excess.argmax()]
        side, share, low, high = "above", (n - 1 - at) / n, 1 - upper[at], 1 - lower[at]
    numbers = float(share), float(low), float(high), allowed
    return _one_side(record, "CDF", axis, side, ordered[at], numbers, worst <= allowed)
