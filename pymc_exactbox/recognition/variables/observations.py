"""Each Gaussian term whose value is known, as rows of a mixed model."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from pytensor.graph.basic import Apply, Variable

from pymc_exactbox.recognition.algebra import forms, matrices
from pymc_exactbox.recognition.algebra.covariance import Component, Diagonal, DiagonalBlocks
from pymc_exactbox.recognition.algebra.forms import Form, Innovations
from pymc_exactbox.recognition.algebra.interpreter import Interpreter
from pymc_exactbox.recognition.algebra.operations import as_form, shape_of
from pymc_exactbox.recognition.algebra.staging import Deferred, defer, defer_linear
from pymc_exactbox.recognition.graph.nodes import family_name, kind
from pymc_exactbox.recognition.graph.refusals import Unreadable
from pymc_exactbox.recognition.variables import latents


@dataclass(frozen=True)
class GaussianRows:
    """``misfit ~ N(0, noise)``, where `misfit` is the mean less the data.

    Each row is in exactly one part of `noise`.
    """

    variable: Variable
    misfit: Form
    noise: list[Diagonal]


class Observations:
    """Reads observed variables, and given ones whose prior involves the block.

    Where variances add, one is the noise, and `innovations` gains effects for the others.
    """

    def __init__(self, read: Interpreter) -> None:
        self.read = read
        self.rows: list[GaussianRows] = []
        self.innovations: list[Innovations] = []
        self.log_masses: list[Form] = []
        self.notes: list[str] = []
        self._variable: Variable

    def add(self, variable: Variable) -> None:
        self._variable = variable
        value = self.read(variable)
        with self.read.blaming("it", *variable.owner.inputs):
            data = as_form(value)
            if not data.is_constant:
                raise Unreadable("data that are random")
            if not isinstance(value, Deferred) and not np.isfinite(value).all():
                raise ValueError("the data hold NaN or infinite values")
            self._observe(variable, data)

    def _observe(self, rv: Variable, data: Form) -> None:
        rule = _RULES.get(kind(rv.owner.op))
        if rule is None:
            raise Unreadable(f"a {family_name(rv)} density")
        if data.size:
            rule(self, rv.owner, data)

    def _record(self, mean: Form, data: Form, components: list[Component]) -> None:
        misfit = forms.subtract(mean, data).reshape((data.size,))
        noise, others = _split_diagonal_noise(components, data.size)
        whitener = None
        if noise is None:
            whitener, log_determinant, chosen = _find_whitener(components)
            self.log_masses.append(forms.constant(log_determinant))
            noise = [Diagonal(chosen.monomial, chosen.rows, np.ones((data.size, 1)))]
            others = [component for component in components if component is not chosen]
        for component in others:
            factor = component.factor()
            self.innovations.append(Innovations(self._variable, shape_of(factor)[1]))
            key = (self.innovations[-1], forms.monomial_power(component.monomial, 0.5))
            misfit = forms.add(misfit, Form(misfit.shape, [(key, factor)]))
        if whitener is not None:
            misfit = misfit.apply(whitener, misfit.shape)
        self.rows.append(GaussianRows(self._variable, misfit, noise))

    def _flat(self, node: Apply, data: Form) -> None:
        self.notes.append(f"'{self._variable.name}' has a flat start")

    def _normal(self, node: Apply, data: Form) -> None:
        mean, sd = node.op.dist_params(node)
        components = latents.read_sd(self.read, sd, data.shape)
        self._record(latents.read_mean(self.read, mean, data.shape), data, components)

    def _log_normal(self, node: Apply, data: Form) -> None:
        logs = defer(_log_of_positive, data.array())
        self.log_masses.append(forms.constant(defer(lambda x: -x.sum(), logs)))
        self._normal(node, forms.constant(logs))

    def _multivariate_normal(self, node: Apply, data: Form) -> None:
        mean, cov = latents.mean_and_covariance(self.read, node)
        components = latents.read_covariance(self.read, cov, data.shape)
        self._record(latents.read_mean(self.read, mean, data.shape), data, components)

    def _random_walk(self, node: Apply, data: Form) -> None:
        series = data.take(np.moveaxis(data.positions(), -node.op.ndim_supp, 0))
        self._observe(node.inputs[0], series[:1])
        self._observe(node.inputs[1], forms.subtract(series[1:], series[:-1]))

    def _autoregression(self, node: Apply, data: Form) -> None:
        coefficients, sd, initial = node.inputs[:3]
        order, first = node.op.ar_order, int(node.op.constant_term)
        self._observe(initial, data[..., :order])
        rho, later = as_form(self.read(coefficients)), data[..., order:]
        lagged = [
            forms.multiply(rho[..., first + lag, None], data[..., order - lag - 1 : -lag - 1])
            for lag in range(order)
        ]
        mean = forms.add(*lagged, *([rho[..., :1]] if first else [])).broadcast(later.shape)
        self._record(mean, later, latents.read_step_sd(self.read, sd, later.shape))

    def _car(self, node: Apply, data: Form) -> None:
        count = math.prod(data.shape[:-1])
        mean, root, components = latents.read_car(self.read, node, data.shape)
        log_mass = defer(lambda r: count * (r.log_mass + r.log_determinant), root)
        self.log_masses.append(forms.constant(log_mass))
        self.notes.append(f"the CAR density of '{self._variable.name}' is not normalised")
        block = defer(lambda r: r.lower.T[None], root)
        whitener = defer_linear(partial(matrices.block_diagonal, count=count), block)
        self._record(mean.apply(whitener, data.shape), data.apply(whitener, data.shape), components)


def _log_of_positive(values: np.ndarray) -> np.ndarray:
    if not (values > 0).all():
        raise ValueError("the data of a LogNormal must be positive")
    return np.log(values)


def _split_diagonal_noise(
    components: list[Component], size: int
) -> tuple[list[Diagonal] | None, list[Component]]:
    """Diagonal parts that cover each row once, if there are such, and what is left."""
    shared = sum(component.rows for component in components) > 1
    uncovered = np.ones(size, dtype=bool)
    noise: list[Diagonal] = []
    others: list[Component] = []
    for component in sorted(components, key=lambda c: len(c.monomial)):
        if isinstance(component, DiagonalBlocks):
            others.append(component)
            continue
        taken = component.rows & uncovered
        if component.is_deferred:  # beside other terms, it could be zero at another point
            taken &= ~shared
        uncovered &= ~taken
        if taken.any():
            noise.append(_restricted(component, taken))
        if (left := component.rows & ~taken).any():
            others.append(_restricted(component, left))
    return (None if uncovered.any() else noise), others


def _restricted(part: Diagonal, rows: np.ndarray) -> Diagonal:
    if np.array_equal(rows, part.rows):
        return part
    variances = defer_linear(matrices.scale_rows, part.variances, rows[:, None].astype(float))
    return replace(part, rows=rows, variances=variances)


def _find_whitener(components: list[Component]) -> tuple[Any, Any, DiagonalBlocks]:
    for component in components:
        if isinstance(component, DiagonalBlocks) and component.rows.all():
            if len(components) == 1:
                return (*component.whitener(), component)
            if not component.is_deferred:
                try:
                    return (*component.whitener(), component)
                except ValueError:
                    continue  # singular: it can still be a term beside the noise
    raise Unreadable("a covariance in which no single term is known to be positive definite")


_RULES: dict[str, Callable[[Observations, Apply, Form], None]] = {
    "FlatRV": Observations._flat,
    "NormalRV": Observations._normal,
    "LogNormalRV": Observations._log_normal,
    "MvNormalRV": Observations._multivariate_normal,
    "RandomWalkRV": Observations._random_walk,
    "AutoRegressiveRV": Observations._autoregression,
    "CARRV": Observations._car,
}


def is_observable(rv: Variable) -> bool:
    return kind(rv.owner.op) in _RULES
