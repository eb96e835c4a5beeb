"""The variables that a model's traces hold beside its scales, and how to compute them."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
from pytensor.graph.traversal import ancestors

from pymc_exactbox.recognition import frontends
from pymc_exactbox.recognition.deterministics import for_each_draw, is_noisy
from pymc_exactbox.recognition.source import SourceModel


class TraceLayout:
    """Arrays have a row per draw and the graph's own shape, but Bambi's shifted intercept.

    `attrs` are the trace's, and `example` holds a draw of the free variables. `optional` names
    the variables that a trace lacks as a rule.
    """

    def __init__(
        self,
        reading: SourceModel,
        scales: Collection[str],
        attrs: Mapping[str, Any],
        example: Mapping[str, np.ndarray],
    ) -> None:
        self.reading, self._example, model = reading, example, reading.model
        is_bambis = attrs.get("modeling_interface") == "bambi"
        is_raw = "inference_library" in attrs and not is_bambis
        self._bambi_model = None if is_raw else reading.bambi_model
        self._shifts = frontends.intercept_shifts(self._bambi_model) if self._bambi_model else []
        self.is_shifted = bool(self._shifts)
        self._shapes = {name: x.shape[1:] for name, x in example.items()}
        self._is_foreign = is_bambis and reading.bambi_model is None
        self.free = [rv.name for rv in model.free_RVs if rv.name not in scales]
        self._deterministics = {variable.name: variable for variable in model.deterministics}
        self.names = [*self.free, *self._deterministics]
        recorded = frontends.recorded_deterministics(model, reading.bambi_model)
        self.optional = set(self._deterministics) - {variable.name for variable in recorded}
        if reading.bambi_model is not None:
            self.optional |= {name for name in self.free if name.endswith("_offset")}

    def unusable(self, changed: Collection[str]) -> dict[str, str]:
        """Why some variables cannot be compared, if these containers are not as when sampled."""
        model, reasons = self.reading.model, {}
        changed = {*changed, *self.reading.watch()}
        for name, variable in self._deterministics.items():
            if is_noisy(model, [variable]):
                reasons[name] = "drawn at random"
            elif any(x.name in changed for x in ancestors([variable], model.basic_RVs)):
                reasons[name] = "computed from data that have changed"
        if self._is_foreign:
            reasons["Intercept"] = "shifted by Bambi, so pass the Bambi model"
        return reasons

    def shape(self, name: str) -> tuple[int, ...]:
        if name not in self._shapes:
            self._shapes[name] = self.computed(self._example, [name])[name].shape[1:]
        return self._shapes[name]

    def dims(self, name: str) -> tuple[Any, ...]:
        return tuple(self.reading.model.named_vars_to_dims.get(name, ()))

    def labels(self, dim: str | None) -> Sequence[Any]:
        return self.reading.model.coords.get(dim) or ()

    def axes_in_trace(self, name: str) -> list[int]:
        """The order in which a trace holds a variable's axes, if they have names."""
        dims = list(self.dims(name))
        if self._bambi_model is None:
            return list(range(len(dims)))
        return [dims.index(dim) for dim in frontends.bambi_order(self._bambi_model, dims)]

    def element(self, name: str, shape: tuple[int, ...], flat: int) -> str:
        """Such as "alpha[AITKIN]"."""
        dims = self.dims(name) or (None,) * len(shape)
        pairs = zip(map(self.labels, dims), np.unravel_index(flat, shape), strict=False)
        places = [str(labels[int(i)] if i < len(labels) else i) for labels, i in pairs]
        return f"{name}[{', '.join(places)}]" if shape else name

    def computed(
        self, free: Mapping[str, np.ndarray], names: Collection[str]
    ) -> dict[str, np.ndarray]:
        """These variables, from draws of all the graph's free ones."""
        model, values = self.reading.model, dict(free)
        if wanted := [self._deterministics[name] for name in names if name not in self.free]:
            results = for_each_draw(model, wanted, [free[rv.name] for rv in model.free_RVs])
            values |= {x.name: result for x, result in zip(wanted, results, strict=True)}
        values = self._shifted(values, -1)
        return {name: np.asarray(values[name], dtype=float) for name in names}

    def convertible(self, names: Collection[str]) -> set[str]:
        """Those of a trace's variables that `in_graph` gives."""
        return set(names) - {name for name, slope, _ in self._shifts if slope not in names}

    def in_graph(self, values: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """A trace's values as those of the graph's variables."""
        return self._shifted(dict(values), 1)

    def _shifted(self, values: dict[str, np.ndarray], sign: int) -> dict[str, np.ndarray]:
        for name, slope, means in self._shifts:
            if name in values and slope in values:
                shift = values[slope].reshape(len(values[slope]), -1) @ means
                values[name] = values[name] + sign * shift.reshape(values[name].shape)
        return values
