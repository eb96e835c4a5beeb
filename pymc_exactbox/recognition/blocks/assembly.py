"""Collect rows, innovations and scales into a `MixedModel`."""

from __future__ import annotations

from collections import defaultdict
from functools import partial
from typing import Any

import numpy as np
from pytensor.graph.basic import Variable
from scipy import sparse

from pymc_exactbox.model import FLAT, KNOWN, Effects, LogPrior, MixedModel, Scale
from pymc_exactbox.recognition.algebra import forms, matrices, powers
from pymc_exactbox.recognition.algebra.forms import Form, Innovations, Monomial
from pymc_exactbox.recognition.algebra.staging import (
    defer,
    defer_linear,
    defer_tuple,
    nonzero_along,
)
from pymc_exactbox.recognition.blocks.recovery import Placement
from pymc_exactbox.recognition.graph.nodes import quoted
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
    ) -> None:
        self._rows = rows
        self._declared = declared
        self._variance_exponents: dict[int, float] = {}
        for part in rows:
            self._check_offset(part)

        noise_scales = [self._noise_scales(part) for part in rows]
        self.placements = tuple(self._place(innovations))
        effects = [self._effects(placement) for placement in self.placements]
        log_mass = forms.add(Form(()), *log_masses, *self._flat_jacobians())
        slopes = powers.log_coefficients(log_mass)
        scales = [
            defer(
                partial(_as_scale, scale, self._power(k)), scale.prior, slopes.get(k, np.zeros(1))
            )
            for k, scale in enumerate(declared)
        ]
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
        return {self._declared[k].variable for monomial in monomials for k, _ in monomial}

    def _each_alone(self, variables: set[Variable]) -> list[list[Variable]]:
        in_order = dict.fromkeys(scale.variable for scale in reversed(self._declared))
        return [[variable] for variable in in_order if variable in variables]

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

    def _scale_of(self, variance: Monomial, owner: Variable) -> int:
        """The scale whose variance this monomial is."""
        if not variance:
            return KNOWN
        culprits = self._variables(variance)
        if len(variance) > 1:
            raise Obstacle(
                f"the variance of '{owner.name}' is a product of scales, {quoted(culprits)}",
                *self._each_alone(culprits),
            )
        ((scale, exponent),) = variance
        if self._variance_exponents.setdefault(scale, exponent) != exponent:
            raise Obstacle(
                f"the variance of '{owner.name}' is one power of {quoted(culprits)}, and another "
                "variance is a different power",
                culprits,
            )
        return scale

    def _power(self, scale: int) -> float:
        return 1 / self._variance_exponents.get(scale, 2.0)

    def _noise_scales(self, part: GaussianRows) -> np.ndarray:
        scales = np.empty(part.misfit.size, dtype=np.int64)
        for noise in part.noise:
            scales[noise.rows] = self._scale_of(noise.monomial, part.variable)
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
                placements.append(Placement(source, None, next(iter(uses[source]), ())))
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
        scale = FLAT if source.flat else self._scale_of(variance, source.variable)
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


def _as_scale(declared: Declared, power: float, prior: LogPrior, slope: np.ndarray) -> Scale:
    of_log_variance = (prior + LogPrior(slope=slope.item())).substitute(power)
    name, variable = declared.name, declared.variable.name
    return Scale(name, of_log_variance, power, declared.is_log, variable, declared.index)
