"""Find the kernel or the spectrum through which a length-scale reaches a model.

The graph is held to arithmetic that cannot hide a bump between two length-scales. Its values are
then matched with each known family's, from far below the data's spacing to far above their range.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pymc as pm
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import toposort
from scipy import optimize

from pymc_exactbox.model.shapes import (
    DIMENSIONS,
    EXPONENTS,
    SMOOTHNESSES,
    Kernel,
    Spectrum,
    profile,
    squared_distances,
)
from pymc_exactbox.recognition.graph.evaluation import Program
from pymc_exactbox.recognition.graph.nodes import SHAPE_OPS, is_random, kind, node_kind, upstream
from pymc_exactbox.reduction.shapes import MAX_ROWS

_MOVES = frozenset(
    "DimShuffle Reshape JoinDims SplitDims Alloc Second Identity ViewOp SpecifyShape Cast "  # noqa: SIM905
    "Subtensor AdvancedSubtensor AdvancedSubtensor1".split()
)
_PRODUCTS = frozenset(["Mul", "TrueDiv", "Reciprocal", "Neg", "Sqr", "Sqrt", "Pow", "Exp"])
# These must leave a known array times a power of the length-scale.
_SUMS = frozenset(["Add", "Sub", "Sum", "Prod", "Dot", "Einsum", "Clip", "Abs", "MakeVector"])
_LARGEST_POWER = 10
# PyMC adds 1e-12 to a squared distance, and then multiplies it by one of these.
_SHIFTS = {0.5: (1.0, 0.25), 1.5: (3.0,), 2.5: (5.0,), math.inf: ()}
_AGREEMENT, _NOISE = 1e-11, 1e-14
_MOST_DIMENSIONS = 8
# Their ratio is no power of two, so that no rounding is the same at two of them.
_BASES = 3.7 ** np.arange(-24.0, 25.0)


class StandIn(NamedTuple):
    """`variable` is `amplitude` times the family's covariance."""

    variable: Variable
    family: Kernel | Spectrum
    amplitude: np.ndarray


def find_family(model: pm.Model, rv: Variable, is_log: bool, is_signed: bool) -> StandIn | None:
    """At the first variable through which alone `rv` reaches the model's density."""
    stops = set(model.basic_RVs)
    roots = [x for term in model.basic_RVs if term is not rv for x in term.owner.inputs]
    roots += [*model.potentials, *(model.rvs_to_values[x] for x in model.observed_RVs)]
    own, others = {rv}, stops - {rv}
    for node in toposort(roots, blockers=stops):
        if kind(node.op) in SHAPE_OPS:
            continue
        if is_random(node) or not others.isdisjoint(node.inputs):
            others.update(node.outputs)
        elif not own.isdisjoint(node.inputs):
            own.update(node.outputs)
            variable = node.outputs[0]
            if variable.type.ndim in (1, 2) and rv not in set(upstream(roots, stops | {variable})):
                inside = [x for x in upstream([variable], stops) if x in own and x is not rv]
                if found := _identify(_Probed(rv, variable, inside, is_log), is_signed):
                    return found
    return None


class _Probed:
    """The part of a graph from a variable to `output`, as a function of the variable's base."""

    def __init__(
        self, rv: Variable, output: Variable, inside: list[Variable], is_log: bool
    ) -> None:
        self.output, self._rv, self._inside, self._is_log = output, rv, inside, is_log
        self._near = list(dict.fromkeys([*inside, *(x for y in inside for x in y.owner.inputs)]))
        self._program = Program([rv], self._near)

    def values(self, base: float) -> dict[Variable, np.ndarray]:
        value = np.full((1,) * self._rv.type.ndim, math.log(base) if self._is_log else base)
        return dict(zip(self._near, self._program(value), strict=True))

    def __call__(self, base: float) -> np.ndarray:
        return np.asarray(self.values(base)[self.output], dtype=float)

    def is_tame(self) -> bool:
        """Whether nothing in it can cancel, but in a known array times a power of the base."""
        probes = [self.values(base) for base in (1.0, 3.7, 3.7**2, 3.7**-5, 3.7**6)]
        return all(self._is_tame(x.owner, probes) for x in self._inside)

    def _is_tame(self, node: Apply, probes: Sequence[dict[Variable, np.ndarray]]) -> bool:
        name, own = node_kind(node), [x for x in node.inputs if x in self._inside or x is self._rv]
        if node.outputs[0].type.dtype != "float64":
            return False
        if self._is_log and self._rv in node.inputs:
            return name == "Exp"
        if name == "Pow":
            exponent = node.inputs[1]
            return exponent not in own and np.abs(probes[0][exponent]).max() <= _LARGEST_POWER
        if name in _MOVES | _PRODUCTS:
            return True
        if name == "Add" and all((x[y] >= 0).all() for x in probes for y in node.inputs):
            return True
        if name == "Clip":
            _, low, high = node.inputs
            if len(own) > 1 or np.any(probes[0][low] != 0) or np.any(probes[0][high] != math.inf):
                return False
        if name in ("Add", "Sub", "MakeVector") and len(own) < len(node.inputs):
            return False
        return name in _SUMS and all(_is_power(x, probes) for x in (*own, node.outputs[0]))


def _is_power(variable: Variable, probes: Sequence[dict[Variable, np.ndarray]]) -> bool:
    values = [np.asarray(probe[variable], dtype=float) for probe in probes]
    sizes = np.array([np.abs(value).max() for value in values])
    return bool(
        np.allclose(sizes / sizes[0], (sizes[1] / sizes[0]) ** np.array([0, 1, 2, -5, 6]), 1e-6, 0)
        and all(
            np.allclose(x / size, values[0] / sizes[0], 0, 1e-6)
            for x, size in zip(values, sizes, strict=True)
        )
    )


def _identify(graph: _Probed, is_signed: bool) -> StandIn | None:
    with np.errstate(all="ignore"):
        shape = graph(1.0).shape
        if len(set(shape)) > 1 or not 1 < shape[0] <= 5 * MAX_ROWS or not graph.is_tame():
            return None
        if is_signed and not all(np.array_equal(graph(-x), graph(x)) for x in (0.37, 1.0, 3.7)):
            return None
        return _kernel(graph) if len(shape) == 2 else _spectrum(graph)


def _kernel(graph: _Probed) -> StandIn | None:
    values = graph.values(1.0)
    peak = float(np.max(values[graph.output]))
    rows = [graph(base)[0] / peak for base in _BASES]
    # The entry and the two neighbouring bases at which the kernel is best placed to be inverted.
    ease = np.nan_to_num(np.minimum(rows, 1 - np.array(rows)), nan=-1.0)
    i, j = np.unravel_index(ease.argmax(), ease.shape)
    if not ease[i, j] > 0.01:
        return None
    base = float(_BASES[i])
    other = graph(1.1 * base)[0, j] / peak
    for smoothness, factors in _SHIFTS.items():
        for shift in (0.0, *(1e-12 * x for x in factors)):
            height = float(profile(smoothness, np.array(shift)))
            a, b = (_argument(smoothness, x * height) - shift for x in (rows[i][j], other))
            exponent = next(
                (p for p in EXPONENTS if math.isclose(b, a * 1.1 ** (-2 * p), rel_tol=1e-4)), None
            )
            for points in _candidate_points(values, len(rows[0])) if exponent and a > 0 else ():
                assert exponent is not None
                if square := np.sum((points[0] - points[j]) ** 2):
                    rate = float(a * base ** (2 * exponent) / square)
                    family = Kernel(points, smoothness, _tidy(rate), shift, exponent)
                    if _is_kernel(graph, family, peak / height, base):
                        return StandIn(graph.output, family, np.array(_tidy(peak / height)))
    return None


def _argument(smoothness: float, entry: float) -> float:
    if not 1e-200 < entry < 1:
        return math.nan
    return optimize.brentq(
        lambda a: profile(smoothness, np.array(a)) - entry, 0, 1e6, xtol=1e-300, maxiter=500
    )


def _tidy(number: float) -> float:
    """Such as 5, where that was found to all but its last digits."""
    short = float(f"{number:.6g}")
    return short if math.isclose(short, number, rel_tol=1e-13) else number


def _candidate_points(values: dict[Variable, np.ndarray], size: int) -> Iterator[np.ndarray]:
    """Any array of the graph with a row for each point, and then points that fit a matrix."""
    arrays = [np.squeeze(x).astype(float) for x in values.values() if np.size(x) >= size]
    for array in arrays:
        if len(array) == size and array.size <= _MOST_DIMENSIONS * size:
            yield array.reshape(size, -1)
    for array in reversed(arrays):
        for squares in (array**2, np.abs(array)) if array.shape == (size, size) else ():
            if np.isfinite(squares).all() and not squares.diagonal().any() and squares.any():
                yield _points_at(squares)


def _points_at(squares: np.ndarray) -> np.ndarray:
    """By a pivoted Cholesky factor, with the origin at an outer point. Equal rows stay equal."""
    origin = squares.max(axis=1).argmax()
    rest = (squares[origin][:, None] + squares[origin] - squares) / 2
    columns: list[np.ndarray] = []
    while len(columns) < _MOST_DIMENSIONS and rest.diagonal().max() > _NOISE * squares.max():
        pivot = rest.diagonal().argmax()
        columns.append(rest[:, pivot] / math.sqrt(rest[pivot, pivot]))
        rest = rest - np.outer(columns[-1], columns[-1])
    return np.column_stack(columns)


def _is_kernel(
    graph: Callable[[float], np.ndarray], family: Kernel, peak: float, base: float
) -> bool:
    squares = family.rate * squared_distances(family.points)
    # PyMC finds a squared distance by cancelling the squares of the points.
    noise = _NOISE * family.rate * (family.points**2).sum(axis=1).max()
    shortest, longest = squares[squares > 0].min(), squares.max()
    lengths = np.geomspace(1e-4 * math.sqrt(shortest), 1e8 * math.sqrt(longest), 25)
    for length in (base**family.exponent, *lengths):
        found = graph(length ** (1 / family.exponent)) / peak
        most, least = (
            profile(family.smoothness, np.maximum(squares + x, 0) / length**2 + family.shift)
            for x in (-noise, noise)
        )
        if not ((least - _AGREEMENT <= found) & (found <= most + _AGREEMENT)).all():
            return False
    return True


def _spectrum(graph: _Probed) -> StandIn | None:
    bases = 3.7 ** np.arange(-50.0, 51.0)
    logs = np.log([graph(base) for base in bases])
    if np.isnan(logs).any():
        return None
    for exponent, dimension in itertools.product(EXPONENTS, DIMENSIONS):
        log_lengths = exponent * np.log(bases)[:, None]
        drops = logs - dimension * log_lengths
        log_amplitude = drops[log_lengths.argmin()]
        drops = log_amplitude - drops
        best = np.abs(np.nan_to_num(np.log(drops), nan=-np.inf) - 1).argmin(axis=0)
        drop = drops[best, np.arange(len(best))]
        for smoothness in SMOOTHNESSES:
            decay = smoothness + dimension / 2
            u = drop if decay == math.inf else np.expm1(drop / decay)
            frequencies = np.where(drop > _AGREEMENT, u * np.exp(-2 * log_lengths[best, 0]), 0.0)
            u = frequencies * np.exp(2 * log_lengths)
            expected = u if decay == math.inf else decay * np.log1p(u)
            ours = log_amplitude + dimension * log_lengths - expected
            # Near the least double, a product has few digits.
            agrees = np.where(
                expected < 600, np.abs(ours - logs) <= _AGREEMENT * (1 + expected), drops > 599
            )
            if (
                agrees.all()
                and np.isfinite(log_amplitude + frequencies).all()
                and frequencies.any()
            ):
                family = Spectrum(frequencies, dimension, decay, exponent)
                return StandIn(graph.output, family, np.exp(log_amplitude))
    return None
