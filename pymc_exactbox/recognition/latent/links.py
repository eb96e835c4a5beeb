"""Functions of a predictor, and which link they are, however they are spelt."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from pymc_exactbox.model.families import ResponseFamily
from pymc_exactbox.recognition.latent.values import (
    Affine,
    Algebra,
    Curved,
    blocked,
    has_effects,
    is_constant,
    shape_of,
)

_GRID = np.array([0.0, 1.0, -3.0, -1.7, -0.4, 0.3, 1.6])
_WIDE_GRID = np.linspace(-30, 30, 241)
_POISSON = ResponseFamily("poisson", "log")


def predictor_of(algebra: Algebra, x: Any, family: ResponseFamily) -> Any:
    """The family's link of `x`, if that is affine in the effects, and otherwise None."""
    if not has_effects(x):
        return algebra.elementwise(family.predictor, x)
    if not isinstance(x, Curved):
        return None
    with np.errstate(all="ignore"):
        line = family.predictor(x.function(_GRID))
        # Rounded, so that the usual slope of one and intercept of zero come out as they are.
        start, slope = (_tidied(value) for value in (line[0], line[1] - line[0]))
        if not np.allclose(line, start + slope * _GRID, rtol=1e-7, atol=1e-7):
            return None
        # A cap or a floor shows only far out. One that merely guards against rounding may stay.
        wide = _WIDE_GRID[(18 if family.link == "log" else np.inf) >= _WIDE_GRID]
        means = x.function((wide - start) / slope) if slope else family.mean(wide)
        if not np.allclose(means, family.mean(wide), rtol=1e-6, atol=1.1e-6):
            return None
    return algebra.add(algebra.multiply(x.inner, slope), start)


def _tidied(value: float) -> float:
    return float(np.round(value) if abs(value - np.round(value)) < 1e-12 else value)


def curve(algebra: Algebra, name: str, function: Callable[..., Any], inputs: list[Any]) -> Any:
    """An elementwise operation that is not linear in the effects."""
    moving = [x for x in inputs if has_effects(x)]
    if not all(isinstance(x, Affine | Curved) for x in moving):
        return blocked(*inputs)
    if name in ("Log", "Mul", "TrueDiv") and (found := _in_logs(algebra, name, inputs)) is not None:
        return found
    inner = getattr(moving[0], "inner", moving[0])
    shape = np.broadcast_shapes(*map(shape_of, inputs))

    def is_part(x: Any) -> bool:
        if is_constant(x):
            return bool(np.size(x) and (np.asarray(x) == np.ravel(x)[0]).all())
        return has_effects(x) and _are_equal(getattr(x, "inner", x), inner)

    if not all(map(is_part, inputs)):
        return blocked(*inputs)

    def part(x: Any, grid: np.ndarray) -> Any:
        if is_constant(x):
            return np.ravel(x)[:1]
        return x.function(grid) if isinstance(x, Curved) else grid

    return Curved(
        algebra.broadcast(inner, shape), lambda grid: function(*(part(x, grid) for x in inputs))
    )


def are_one_curve(parts: list[Any]) -> bool:
    if not all(isinstance(x, Curved) for x in parts):
        return False
    return all(np.array_equal(x.function(_WIDE_GRID), parts[0].function(_WIDE_GRID)) for x in parts)


def _are_equal(a: Affine, b: Affine) -> bool:
    is_alike = a.shape == b.shape and np.array_equal(a.atoms, b.atoms)
    return a is b or (is_alike and (a.matrix != b.matrix).nnz == 0)


def _in_logs(algebra: Algebra, name: str, inputs: list[Any]) -> Any:
    """A product of exponentials and factors that are not negative, or its logarithm."""
    if any(is_constant(x) and not (np.asarray(x) >= 0).all() for x in inputs):
        return None
    logs = [predictor_of(algebra, x, _POISSON) for x in inputs if has_effects(x)]
    if any(x is None for x in logs):
        return None
    total: Any = np.zeros(())
    moving = iter(logs)
    for position, x in enumerate(inputs):
        log = next(moving) if has_effects(x) else predictor_of(algebra, x, _POISSON)
        is_divisor = name == "TrueDiv" and position == 1
        total = algebra.add(total, algebra.multiply(log, -1.0) if is_divisor else log)
    if name == "Log":
        return total
    return Curved(total, np.exp) if has_effects(total) else algebra.elementwise(np.exp, total)
