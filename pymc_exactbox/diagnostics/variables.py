"""A trace's draws of a model's coefficients, effects and Deterministics."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from pymc_exactbox.diagnostics.same_data import changed_containers
from pymc_exactbox.diagnostics.traces import (
    ShapeMismatchError,
    TraceLike,
    by_chain_and_draw,
    find_posterior,
    require_none,
)

if TYPE_CHECKING:
    from pymc_exactbox.recognition.layout import TraceLayout

_ENTRIES_AT_ONCE = 2**21
_DOUBLE, _SINGLE = 1e-14, 2.0**-23
_VALUES_TRIED = 12


class TraceVariables:
    """`arrays` are (chain, draw, ...) and laid out as the model's. They are views where possible.

    `skipped` lists, under each reason, the model's variables that are not among them.
    """

    def __init__(
        self,
        trace: TraceLike,
        layout: TraceLayout,
        aliases: Mapping[str, str],
        chosen: Collection[str],
    ) -> None:
        self.layout = layout
        self.arrays: dict[str, np.ndarray] = {}
        self.skipped: dict[str, list[str]] = {}
        posterior = find_posterior(trace)
        unusable = layout.unusable(changed_containers(trace, layout.reading.model, aliases))
        for name in layout.names:
            alias, reason = aliases.get(name, name), ""
            if name not in chosen:
                reason = "left out by var_names"
            elif alias not in posterior:
                if name in aliases:
                    raise ValueError(f"the trace has no variable {alias!r}, given for {name!r}")
                reason = "not in the trace"
            elif name in unusable:
                reason = unusable[name]
            elif 0 in layout.shape(name):
                continue
            else:
                try:
                    self.arrays[name] = self._read(posterior[alias], alias, name)
                except ShapeMismatchError:
                    reason = "of another shape in the trace than in the model"
            if reason and not (name in layout.optional and alias not in posterior):
                self.skipped.setdefault(reason, []).append(name)

    def _read(self, variable: Any, alias: str, name: str) -> np.ndarray:
        shape, dims = self.layout.shape(name), self.layout.dims(name)
        own = [d for d in getattr(variable, "dims", ()) if d not in ("chain", "draw", "sample")]
        if own and set(own) == set(dims):
            variable, own = variable.transpose(..., *dims), list(dims)
        elif len(shape) > 1 and (order := self.layout.axes_in_trace(name)) != sorted(order):
            values = by_chain_and_draw(variable, alias, tuple(shape[axis] for axis in order))
            return values.transpose(0, 1, *(2 + np.argsort(order)))
        for theirs, dim in zip(own, dims, strict=False):
            found = [str(x) for x in variable[theirs].to_numpy()]
            wanted = [str(x) for x in self.layout.labels(dim)]
            if found != wanted and len(set(found)) == len(found) and set(found) == set(wanted):
                place = {label: i for i, label in enumerate(found)}
                variable = variable.isel({theirs: [place[label] for label in wanted]})
        return by_chain_and_draw(variable, alias, shape)

    def require_like(self, draws: np.ndarray) -> None:
        """Raise unless every free variable is finite, and all have the draws' chains."""
        for name, values in self.arrays.items():
            if values.shape[:2] != draws.shape[:2]:
                raise ValueError(
                    f"the trace's variables differ in shape (chain, draw): {name} has "
                    f"{values.shape[:2]}, and others {draws.shape[:2]}"
                )
            if name in self.layout.free:
                self.require_finite(name)

    def require_finite(self, name: str) -> None:
        values = self.arrays[name]
        axes = tuple(range(2, values.ndim))
        ends = np.stack([values.min(axis=axes), values.max(axis=axes)])
        require_none(np.isnan(ends).any(axis=0), name, "NaN values")
        require_none(np.isinf(ends).any(axis=0), name, "infinite values")

    def draws_at_once(self, width: int = 0) -> int:
        width += sum(math.prod(values.shape[2:]) for values in self.arrays.values())
        return max(1, _ENTRIES_AT_ONCE // width)

    def batches(self, width: int = 0) -> Iterator[tuple[slice, dict[str, np.ndarray]]]:
        """A few draws at a time, with the chains end to end, where each also needs `width`."""
        chains, draws = next(iter(self.arrays.values())).shape[:2]
        step = self.draws_at_once(width)
        for start in range(0, chains * draws, step):
            stop = min(start + step, chains * draws)
            at = np.divmod(np.arange(start, stop), draws)
            batch = {name: x[at].astype(float, copy=False) for name, x in self.arrays.items()}
            yield slice(start, stop), batch

    def column(self, name: str, element: int) -> np.ndarray:
        values = self.arrays[name]
        place = tuple(map(int, np.unravel_index(element, values.shape[2:])))
        return np.moveaxis(values, (0, 1), (-2, -1))[place].astype(float)


def rounding_of(arrays: Collection[np.ndarray]) -> float:
    """The relative error of numbers that may have been through single precision or a text file.

    No more is excused than six digits lose, so that a fault cannot pass for rounding.
    """
    worst = _DOUBLE
    for array in arrays:
        tried = np.unique(array.flat[:: max(1, array.size // _VALUES_TRIED) | 1]).tolist()
        if len(tried) < _VALUES_TRIED / 3:
            continue
        with np.errstate(over="ignore"):
            if all(float(np.float32(x)) == x for x in tried):
                worst = max(worst, _SINGLE)
        for digits in range(6, 14):
            if all(float(f"{x:.{digits}g}") == x for x in tried):
                worst = max(worst, 5 * 10.0**-digits)
                break
    return worst
