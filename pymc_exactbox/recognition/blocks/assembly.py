"""Collect rows, innovations and scales into a `MixedModel`."""

from __future__ import annotations

from collections import defaultdict
from typing import Any

import numpy as np
from pytensor.graph.basic import Variable
from scipy import sparse

from pymc_exactbox.model import FLAT, Effects, MixedModel
from pymc_exactbox.recognition.algebra import forms, matrices, powers
from pymc_exactbox.recognition.algebra.forms import Form, Innovations, Monomial
from pymc_exactbox.recognition.algebra.staging import (
    defer,
    defer_linear,
    defer_tuple,
    nonzero_along,
)
from pymc_exactbox.recognition.blocks.axes import AxisLayout, variables_in
from pymc_exactbox.recognition.blocks.recovery import Placement
from pymc_exactbox.recognition.graph.nodes import family_name, quoted
from pymc_exactbox.recognition.graph.refusals import Obstacle
from pymc_exactbox.recognition.variables.observations import GaussianRows
from pymc_exactbox.recognition.variables.scale_variables import Declared


class Assembly:
    """Holds `mixed`, which may be deferred, and a placement for each of its blocks of effects."""

    def __init__(
        self,
        rows: list[GaussianRows],
        innovations: list[Innovations],
        declared: list[Declared],
        log_masses: list[Form],
        may_join: bool,
    ) -> None:
        self._rows = rows
        self._declared = declared
        for part in rows:
            self._check_offset(part)

        self.placements = tuple(self._place(innovations))
        variances = {noise.monomial: part.variable for part in rows for noise in part.noise}
        for source, _, monomial in self.placements:
            if source.hidden and monomial != source.hidden:
                raise Obstacle(
                    f"'{source.variable.name}' has a {family_name(source.variable)} prior, and is "
                    "multiplied by an unknown scale",
                    [source.variable],
                )
            if not source.flat:
                variances.setdefault(forms.monomial_power(monomial, 2.0), source.variable)
        self.axes = AxisLayout(declared, variances, may_join)
        noise_scales = [self._noise_scales(part) for part in rows]
        effects = [self._effects(placement) for placement in self.placements]
        log_mass = forms.add(Form(()), *log_masses, *self._flat_jacobians())
        scales = self.axes.scales(powers.log_coefficients(log_mass))
        self.mixed: Any = None
        if rows:
            self.mixed = defer(
                MixedModel,
                defer(lambda *cs: -np.concatenate(cs)[:, 0], *(p.misfit.column() for p in rows)),
                defer_tuple(*effects),
                defer(lambda *cs: np.concatenate(cs)[:, 0], *map(_noise_weights, rows)),
                np.concatenate(noise_scales),
                defer_tuple(*scales),
                defer(np.ndarray.item, log_mass.column()),
            )

    def _variables(self, *monomials: Monomial) -> set[Variable]:
        return variables_in(self._declared, *monomials)

    def _check_offset(self, part: GaussianRows) -> None:
        culprits = set()
        for source, monomial in part.misfit.terms:
            if isinstance(source, forms.Logarithm):
                culprits |= self._variables(((source.scale, 1.0),))
            elif source is None:
                culprits |= self._variables(monomial)
        if culprits:
            raise Obstacle(
                f"the mean of '{part.variable.name}' depends on {quoted(culprits)} other than "
                "through a Gaussian term, or the scale of one whose mean is zero",
                culprits,
            )

    def _noise_scales(self, part: GaussianRows) -> np.ndarray:
        scales = np.empty(part.misfit.size, dtype=np.int64)
        for noise in part.noise:
            scales[noise.rows] = self.axes.axis_of(noise.monomial)
        return scales

    def _place(self, innovations: list[Innovations]) -> list[Placement]:
        """Split each source's columns by the monomial with which they reach the data."""
        uses: dict[object, dict[Monomial, list[Any]]] = defaultdict(lambda: defaultdict(list))
        for part in self._rows:
            for (source, monomial), matrix in part.misfit.terms.items():
                uses[source][monomial].append(matrix)
        placements = []
        for source in innovations:
            if len(uses[source]) < 2:
                placements.append(Placement(source, None, next(iter(uses[source]), source.hidden)))
                continue
            masks = {
                monomial: np.any([nonzero_along(matrix, 0) for matrix in designs], axis=0)
                for monomial, designs in uses[source].items()
            }
            counts = np.sum(list(masks.values()), axis=0)
            if counts.max() > 1:
                culprits = self._variables(*(m for m in masks if (counts[masks[m]] > 1).any()))
                raise Obstacle(
                    f"an element of '{source.variable.name}' reaches the data with more than one "
                    f"scale, through {quoted(culprits)}",
                    culprits,
                    [source.variable],
                )
            next(iter(masks.values()))[counts == 0] = True
            placements += [Placement(source, np.flatnonzero(masks[m]), m) for m in masks]
        return placements

    def _effects(self, placement: Placement) -> Any:
        source, columns, monomial = placement
        variance = forms.monomial_power(monomial, 2.0)
        scale = FLAT if source.flat else self.axes.axis_of(variance)
        parts = [
            part.misfit.terms[source, monomial]
            if (source, monomial) in part.misfit.terms
            else sparse.csr_array((part.misfit.size, source.size))
            for part in self._rows
        ]
        if not parts:
            return None
        design = defer_linear(matrices.stack, *parts)
        if columns is not None:
            design = defer_linear(lambda matrix: matrix[:, columns], design)
        name = source.variable.name
        return defer(lambda matrix: Effects(matrices.tidy(matrix), scale, name), design)

    def _flat_jacobians(self) -> list[Form]:
        """A flat variable times a scale is flat, with a density that the scale divides."""
        return [
            forms.log_of(monomial, -(source.size if columns is None else len(columns)))
            for source, columns, monomial in self.placements
            if source.flat
        ]


def _noise_weights(part: GaussianRows) -> Any:
    return defer(lambda *columns: sum(columns), *(noise.variances for noise in part.noise))
