"""The audit's test. Each check sets the share of draws in some set beside that set's mass."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from pymc_exactbox.certificate.draws import REPRESENTABLE
from pymc_exactbox.certificate.record import Record
from pymc_exactbox.diagnostics.limits import cdf_limit, count_limits, tail_limit

# Half of the promised 1 in 100, so that a simulation of modest size also finds the rate below it.
FALSE_ALARMS = 0.005
# Doubles hold no variance much beyond this, in logs. A draw out there may stand for any further.
_CLIPPED = REPRESENTABLE - 1
_FIRST_RANKS = 65
_SECTIONS = 4


@dataclass(frozen=True)
class Check:
    """`subject` numbers a scale or a mode. The set is that mode, or one side of the value `edge`.

    `error` is the distance from `share` to the nearer bound on the mass, and 0 between them.
    """

    kind: Literal["mode", "tail", "CDF"]
    subject: int
    share: float
    mass_lower: float
    mass_upper: float
    allowed: float
    passed: bool
    side: Literal["below", "above", ""] = ""
    edge: float = np.nan

    @property
    def error(self) -> float:
        return max(self.mass_lower - self.share, self.share - self.mass_upper, 0.0)

    @property
    def title(self) -> str:
        if self.kind == "tail":
            return "lower tail" if self.side == "below" else "upper tail"
        return f"mode {self.subject}" if self.kind == "mode" else "CDF"


def on_axes(record: Record, draws: np.ndarray) -> np.ndarray:
    """Declared values, with the scales on the last axis, as finite points."""
    columns = [s.coordinate.on_axis(draws[..., k]) for k, s in enumerate(record.scales)]
    return np.nan_to_num(np.stack(columns, axis=-1), posinf=_CLIPPED, neginf=-_CLIPPED)


def declared_cdf(record: Record, axis: int, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Bounds on the probability that a scale is at most each value, as the model declares it."""
    coordinate = record.scales[axis].coordinate
    x = np.clip(coordinate.on_axis(values), -_CLIPPED, _CLIPPED)
    lower, upper = record.measure.cdf(axis, x)
    lower, upper = np.where(x > -_CLIPPED, lower, 0.0), np.where(x < _CLIPPED, upper, 1.0)
    return (lower, upper) if coordinate.direction > 0 else (1 - upper, 1 - lower)


def run_checks(record: Record, draws: np.ndarray, modes: np.ndarray, ess: int) -> list[Check]:
    """Every check of draws with shape (chain, draw, scale), which lie in these `modes`."""
    n_scales, n_modes = draws.shape[-1], len(record.modes.peaks)
    per_kind = FALSE_ALARMS / (3 if n_modes > 1 else 2)
    checks = _check_modes(record, modes, ess, per_kind) if n_modes > 1 else []
    for axis in range(n_scales):
        ordered = np.sort(draws[..., axis], axis=None)
        checks.append(_check_cdf(record, axis, ordered, cdf_limit(ess, per_kind / n_scales)))
        checks += _check_tails(record, axis, ordered, tail_limit(ess, per_kind / n_scales / 2))
    return checks


def _check_modes(record: Record, modes: np.ndarray, ess: int, alpha: float) -> list[Check]:
    found = record.modes
    n_modes = len(found.peaks)
    # With two modes, too few draws in one is the same event as too many in the other.
    alpha /= n_modes if n_modes > 2 else 1
    checks = []
    for mode, count in enumerate(np.bincount(modes.ravel(), minlength=n_modes).tolist()):
        lower, upper = float(found.mass_lower[mode]), float(found.mass_upper[mode])
        too_few, too_many = count_limits(ess, lower, upper, alpha)
        share = count / modes.size
        is_short = share < (lower + upper) / 2
        allowed = lower - too_few / ess if is_short else too_many / ess - upper
        passed = too_few * modes.size < count * ess < too_many * modes.size
        checks.append(Check("mode", mode, share, lower, upper, allowed, passed))
    return checks


def _check_tails(record: Record, axis: int, ordered: np.ndarray, allowed: float) -> list[Check]:
    least, most = ordered[0], ordered[-1]
    lower, upper = (ends.tolist() for ends in declared_cdf(record, axis, ordered[[0, -1]]))
    above = 1 - upper[1], 1 - lower[1]
    return [
        Check("tail", axis, 0.0, lower[0], upper[0], allowed, lower[0] <= allowed, "below", least),
        Check("tail", axis, 0.0, *above, allowed, above[0] <= allowed, "above", most),
    ]


def _check_cdf(record: Record, axis: int, ordered: np.ndarray, allowed: float) -> Check:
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
    side: Literal["below", "above"]
    if shortfall.max() >= excess.max():
        at = ranks[shortfall.argmax()]
        side, share, low, high = "below", at / n, lower[at], upper[at]
    else:
        at = ranks[excess.argmax()]
        side, share, low, high = "above", (n - 1 - at) / n, 1 - upper[at], 1 - lower[at]
    masses = float(share), float(low), float(high)
    return Check("CDF", axis, *masses, allowed, worst <= allowed, side, ordered[at])
