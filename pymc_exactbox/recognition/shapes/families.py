"""Find the kernel or the spectrum through which a length-scale reaches a model.

Its values are matched with each known family's, from far below the data's spacing to far above
their range. `degrees` limits what can happen in between.
"""

from __future__ import annotations

import contextlib
import itertools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import pymc as pm
import scipy
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import toposort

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
from pymc_exactbox.recognition.graph.nodes import SHAPE_OPS, is_random, kind, upstream
from pymc_exactbox.recognition.graph.refusals import Unreadable
from pymc_exactbox.recognition.shapes.degrees import require_tame
from pymc_exactbox.reduction.shapes import MAX_ROWS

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
                nodes = [x for x in toposort([variable], blockers=stops) if x.outputs[0] in own]
                with np.errstate(all="ignore"), contextlib.suppress(Unreadable):
                    if found := _identify(_Probed(rv, nodes, is_log, is_signed)):
                        return found
    return None


class _Probed:
    """The part of a graph that follows from a variable, as a function of that variable's base."""

    def __init__(self, rv: Variable, nodes: list[Apply], is_log: bool, is_signed: bool) -> None:
        self.output, self._rv, self._is_log, self._is_signed = nodes[-1].out, rv, is_log, is_signed
        near = list(dict.fromkeys(x for node in nodes for x in (*node.outputs, *node.inputs)))
        self.values = dict(zip(near, Program([rv], near)(self._value(1.0)), strict=True))
        require_tame(rv, is_log, nodes, self.values)
        self._program = Program([rv], [self.output])

    def _value(self, base: float) -> np.ndarray:
        return np.full((1,) * self._rv.type.ndim, math.log(base) if self._is_log else base)

    def __call__(self, base: float) -> np.ndarray:
        (found,) = self._program(self._value(base))
        if self._is_signed and not np.array_equal(found, self._program(self._value(-base))[0]):
            raise Unreadable("a length-scale whose sign matters")
        return np.asarray(found, dtype=float)


def _identify(graph: _Probed) -> StandIn | None:
    shape = graph(1.0).shape
    if len(set(shape)) > 1 or not 1 < shape[0] <= 2 * MAX_ROWS:
        return None
    return _kernel(graph) if len(shape) == 2 else _spectrum(graph)


def _kernel(graph: _Probed) -> StandIn | None:
    values = graph.values
    peak = float(np.max(values[graph.output]))
    rows = [graph(base)[0] / peak for base in _BASES]
    # The farthest point's distance is rounded least. It is inverted where the kernel is steep.
    ease = np.nan_to_num(np.minimum(rows, 1 - np.array(rows)), nan=-1.0)
    j = np.nansum(rows, axis=0).argmin()
    i = ease[:, j].argmax()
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
    return scipy.optimize.brentq(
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
    extremes = math.sqrt(longest) * 10.0 ** np.arange(-60, 61, 12)
    for length in (base**family.exponent, *lengths, *extremes):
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
