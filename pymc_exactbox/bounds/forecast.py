"""What a proof will cost, told from the sizes before it begins."""

import warnings

from pymc_exactbox.bounds.target import Target

DEFAULT_RTOL = {0: 1e-3, 1: 1e-3, 2: 1e-3, 3: 1e-2, 4: 0.02, 5: 0.1, 6: 0.25}
# Evaluations, and boxes, at that tolerance: about the median of the benchmark's hard models.
_TYPICAL_COUNT = {0: 1, 1: 30, 2: 150, 3: 600, 4: 4_000, 5: 22_000, 6: 150_000}
_SECONDS_PER_BOX, _LONG_SECONDS = 3e-5, 90.0


def expected_seconds(target: Target, rtol: float, max_boxes: int) -> float:
    """On one core. The number of boxes grows as rtol^(-d/3)."""
    d = len(target.centre)
    count = _TYPICAL_COUNT[d] * (DEFAULT_RTOL[d] / max(rtol, 1e-12)) ** (d / 3)
    return min(count, max_boxes) * (1e-9 * target.work + _SECONDS_PER_BOX)


def warn_if_long(target: Target, rtol: float, max_boxes: int, stacklevel: int) -> None:
    seconds = expected_seconds(target, rtol, max_boxes)
    if seconds < _LONG_SECONDS:
        return
    ways = "xb.estimate(model) gives an estimate in place of a proof, and xb.audit takes it."
    for looser in (0.01, 0.03, 0.1, 0.3, 1.0):
        if (sooner := expected_seconds(target, looser, max_boxes)) < min(seconds / 3, 60.0):
            ways = (
                f"xb.certify(model, rtol={looser:g}) should take {_duration(sooner)}, for bounds "
                f"that are wider and still true. Or {ways}"
            )
            break
    warnings.warn(
        f"This proof should take {_duration(seconds)} on one core, since it has "
        f"{len(target.centre)} unknown variances and {1e-6 * target.work:.3g} ms of linear algebra "
        f"for each set of their values. Ctrl-C stops it. {ways}",
        stacklevel=stacklevel + 1,
    )


def _duration(seconds: float) -> str:
    if seconds < 60:
        return "under a minute"
    if seconds < 7200:
        return f"about {max(round(seconds / 60), 2)} minutes"
    return f"about {seconds / 3600:.0f} hours"
