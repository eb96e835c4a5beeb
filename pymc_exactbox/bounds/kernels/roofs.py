"""What the rules for a 2 x 2 covariance and for a shape parameter share."""

from math import inf

from pymc_exactbox.bounds.kernels.axis import expand, majorant
from pymc_exactbox.bounds.kernels.boxes import Axes
from pymc_exactbox.runtime.jit import exp, inner, log

# Their two rules, as a file numbers them.
FEATURES, CEILING = -5, -4
# The widest axis of a variance along which the features are expanded.
NARROW = 4.0


@inner
def log_mean_exp(a: float, b: float, mean: float, variance: float) -> float:
    """The most that the log mean of exp can be, for a variable from a to b."""
    if b > mean and variance < (b - mean) * (mean - a):
        a = mean - variance / (b - mean)
    share = min(1.0, (mean - a) / (b - a) + 1e-15)
    return b + log(share + (1.0 - share) * exp(a - b))


@inner
def line_above(
    axes: Axes, k: int, lo: float, hi: float, tilt: float, level: float
) -> tuple[float, float]:
    """The top and the slope of a line above ``u(x) + tilt * (x - level)``."""
    near, far = (lo, hi) if lo >= axes.centre[k] or hi == inf else (hi, lo)
    line = majorant(axes, k, near, far, axes.line_error[k])
    pad = axes.eta * (abs(line.slope) + abs(tilt)) if tilt else 0.0
    slope = line.slope + tilt + (pad if far > near else -pad)
    top = line.value + tilt * (near - level) + axes.eta * abs(tilt) * (abs(near) + abs(level))
    if slope * (far - near) > 0:
        top += slope * (far - near) * (1.0 + axes.eta)
    if lo == near and hi < inf and axes.line_squares[k] > 0:
        # The checker's tangent has the line's whole weight, so it is steeper.
        top += axes.line_error[k] * 0.5 * axes.line_squares[k] * exp(-lo) * (hi - lo)
    if hi - lo < inf and tilt == 0.0:
        half = 0.5 * (hi - lo)
        u = expand(axes, k, 0.5 * (lo + hi), half, axes.line_error[k])
        excess = max(0.5 * u.most_bend + abs(u.cubic) * half, 0.0) * half * half
        other = u.value + (abs(u.slope) * half + excess) * (1.0 + axes.eta) + u.allowance
        other += axes.eta * abs(u.slope) * (abs(lo) + abs(hi))
        if other < top:
            return other, u.slope
    return top, slope
