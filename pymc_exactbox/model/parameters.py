"""Between the axes and the values that a user declared, where those are not the same."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pymc_exactbox.model.combinations import as_row
from pymc_exactbox.model.scales import Link, Scale, couplings_of

_MOST_PROJECTIONS = 500


def shown(scales: Sequence[Scale]) -> Sequence[Scale]:
    """All but the hidden variances, which come last."""
    return [scale for scale in scales if not scale.is_hidden]


def declared_names(scales: Sequence[Scale]) -> list[str]:
    return [scale.source.name for scale in shown(scales)]


def declared_values(
    scales: Sequence[Scale], points: np.ndarray, signs: np.ndarray | None = None
) -> dict[str, np.ndarray]:
    """At points that run along the last axis. Without `signs`, each signed scale is positive."""
    values = {}
    for k, scale in enumerate(shown(scales)):
        parameter = scale.parameter
        if parameter is not None and not scale.is_signed:
            values[parameter.name] = parameter.link.declared(parameter.of(points))
        else:
            sign = 1.0 if signs is None else signs[..., k]
            values[scale.source.name] = sign * scale.declared(points[..., k])
    return values


def draw_signs(scales: Sequence[Scale], size: int, rng: np.random.Generator) -> np.ndarray:
    """By [draw, axis]: a fair coin for each signed scale, and 1 for the others."""
    signs = np.ones((size, len(scales)))
    for k, scale in enumerate(scales):
        if scale.is_signed:
            signs[:, k] = rng.choice([-1.0, 1.0], size)
    return signs


def axis_values(scales: Sequence[Scale], declared: np.ndarray) -> np.ndarray:
    """From each scale's source, along the last axis, to the value of each scale itself."""
    d = len(scales)
    values = np.where([scale.is_signed for scale in scales], np.abs(declared), declared)
    derived = {k: s.parameter for k, s in enumerate(scales) if s.parameter and not s.is_signed}
    if not derived:
        return values
    matrix, bends, softplus = np.eye(d), np.zeros(d), 0.0
    logs = np.stack([s.coordinate.on_axis(values[..., k]) for k, s in enumerate(scales)], axis=-1)
    for k, parameter in derived.items():
        matrix[k], bends[k] = as_row(parameter.of.weights, d), parameter.of.bend
        logs[..., k] = parameter.link.unbounded(declared[..., k])
    # A value that underflowed stands for one beyond the range of doubles.
    logs = np.nan_to_num(logs, posinf=750.0, neginf=-750.0)
    for k, parameter in derived.items():
        if parameter.link == Link.SHARE:
            softplus = np.logaddexp(0.0, logs[..., k, None])
    points = (logs - bends * softplus) @ np.linalg.inv(matrix).T
    for k in derived:
        values[..., k] = scales[k].declared(points[..., k])
    return values


def into_support(scales: Sequence[Scale], point: np.ndarray) -> np.ndarray:
    """A point nearby that the couplings allow, by stepping past each limit in turn."""
    couplings, priors = couplings_of(scales), [scale.prior for scale in scales]
    for step in range(_MOST_PROJECTIONS):
        if all(prior.lower < of(point) < prior.upper for prior, of in couplings):
            break
        for prior, of in couplings:
            w, gradient = float(of(point)), of.derivatives(point[None])[0][0]
            margin = min(0.3, (prior.upper - prior.lower) / 4) * 0.97**step
            if not prior.lower < w < prior.upper:
                miss = np.clip(w, prior.lower + margin, prior.upper - margin) - w
                point = point + miss * gradient / (gradient @ gradient)
        point = np.clip(point, [p.lower + 1e-9 for p in priors], [p.upper - 1e-9 for p in priors])
    return point
