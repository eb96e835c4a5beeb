"""Each Gaussian free variable as a form in independent innovations."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from pytensor.graph.basic import Apply, Variable

from pymc_exactbox.model import LOG_2PI, LogPrior, mixtures
from pymc_exactbox.recognition.algebra import (
    contractions,
    covariance,
    forms,
    matrices,
    powers,
    structures,
)
from pymc_exactbox.recognition.algebra.covariance import Component
from pymc_exactbox.recognition.algebra.forms import Form, Innovations, Shape
from pymc_exactbox.recognition.algebra.interpreter import Interpreter
from pymc_exactbox.recognition.algebra.operations import as_form, is_symbolic, settle, shape_of
from pymc_exactbox.recognition.algebra.staging import Deferred, defer, defer_linear
from pymc_exactbox.recognition.graph.nodes import family_name, is_inverse, kind, quoted, round_trips
from pymc_exactbox.recognition.graph.refusals import Obstacle, Unreadable
from pymc_exactbox.recognition.variables.scale_variables import MOST_WITH_HIDDEN, ScaleVariables

_HALF_LOG_TWO_PI = 0.5 * LOG_2PI


def read_mean(read: Interpreter, mean: Variable, shape: Shape) -> Form:
    with read.blaming("its mean", mean):
        return as_form(read(mean)).broadcast(shape)


def read_sd(read: Interpreter, sd: Variable, shape: Shape) -> list[Component]:
    with read.blaming("its standard deviation", sd):
        return covariance.from_sd(read(sd), shape)


def read_covariance(read: Interpreter, cov: Variable, shape: Shape) -> list[Component]:
    with read.blaming("its covariance", cov):
        components = covariance.from_matrix(read(cov), shape)
    if is_inverse(cov) and not round_trips(cov):
        for component in components:
            covariance.require_accurate_inverse(component)
    return components


def mean_and_covariance(read: Interpreter, node: Apply) -> tuple[Variable, Variable]:
    """An MvNormal's parameters. A root or inverse that they undo is skipped: a sum has none."""
    mean, cov = node.op.dist_params(node)
    for result, source in round_trips(cov).items():
        read.values[result] = read(source)
    return mean, cov


def read_step_sd(read: Interpreter, sd: Variable, shape: Shape) -> list[Component]:
    """The standard deviation of series that run along the last axis of `shape`."""
    value = read(sd)
    with read.blaming("its standard deviation", sd):
        per_series = as_form(value).reshape((*shape_of(value), 1))
        return covariance.from_sd(per_series, shape)


def read_car(read: Interpreter, node: Apply, shape: Shape) -> tuple[Form, Any, list[Component]]:
    """A CAR's mean, `CarRoot`, and the variance that is left after whitening."""
    mean, adjacency, alpha, tau, _ = node.op.dist_params(node)
    root = defer(structures.car_root, known(read, adjacency, "W"), known(read, alpha, "alpha"))
    with read.blaming("its precision", tau):
        precision = as_form(read(tau)).reshape(())
        components = covariance.from_variance(as_form(powers.power(precision, -1.0)), shape)
    return read_mean(read, mean, shape), root, components


def known(read: Interpreter, parameter: Variable, name: str) -> Any:
    value = read(parameter)
    if is_symbolic(value):
        culprits = read.parents(parameter)
        raise Obstacle(f"its {name} must be known, but depends on {quoted(culprits)}", culprits)
    return value


class Latents:
    """Reads Gaussian priors, and keeps the accounts of the change to innovations.

    A prior's density times ``exp(sum(log_volumes))`` is the innovations' density times
    ``exp(sum(log_masses))``. `redundant` lists the spreads with more innovations than entries,
    whose volume is no monomial.
    """

    def __init__(self, read: Interpreter) -> None:
        self.read = read
        self.innovations: list[Innovations] = []
        self.log_masses: list[Form] = []
        self.log_volumes: list[Form] = []
        self.redundant: list[Form] = []
        self.notes: list[str] = []
        self.cautions: list[str] = []
        self.variable: Variable

    def add(self, variable: Variable) -> Form:
        self.variable = variable
        return self._draw(variable)

    def add_mixture(self, variable: Variable, scales: ScaleVariables) -> Form:
        """A variable each of whose elements is Gaussian given a hidden variance of its own."""
        node, family = variable.owner, family_name(variable)
        *tails, location, width = node.op.dist_params(node)
        shape = self.read.draw_shape(node)
        size = math.prod(shape)
        if size >= MOST_WITH_HIDDEN:
            raise too_many_hidden(variable)
        numbers = [
            known(self.read, x, f"{family} prior's shape and width") for x in (*tails, width)
        ]
        if any(isinstance(x, Deferred) for x in numbers):
            raise Obstacle(f"its {family} prior must have a known shape and width", [variable])
        *nus, widths = (np.broadcast_to(x, shape).astype(float).ravel() for x in numbers)
        if not all((np.isfinite(x) & (x > 0)).all() for x in (*nus, widths)):
            raise ValueError("its prior has a shape or a width that is not positive and finite")
        priors = [MIXTURES[kind(node.op)](*(nu[i] for nu in nus)) for i in range(size)]
        terms = []
        for i, root in enumerate(scales.add_hidden(variable, shape, priors)):
            self.innovations.append(Innovations(variable, 1, hidden=root))
            self.log_volumes += [forms.constant(math.log(widths[i])), forms.log_of(root)]
            terms.append(((self.innovations[-1], root), widths[i] * np.eye(size, 1, -i)))
        return forms.add(read_mean(self.read, location, shape), Form(shape, terms))

    def _draw(self, rv: Variable) -> Form:
        rule = _RULES.get(kind(rv.owner.op))
        if rule is None:
            raise Obstacle(f"it is built on {family_name(rv)}, not on Normal", [self.variable])
        return rule(self, rv.owner)

    def fresh(self, matrix: Any, shape: Shape, flat: bool = False) -> Form:
        size = shape_of(matrix)[1]
        if size == 0:
            return Form(shape)
        self.innovations.append(Innovations(self.variable, size, flat))
        return Form(shape, [((self.innovations[-1], ()), matrix)])

    def spread(self, components: list[Component], shape: Shape) -> Form:
        """A zero-mean Gaussian with this covariance."""
        overlapping = np.max(sum(component.rows for component in components), initial=0) > 1
        parts = [Form(shape)]
        for component in components:
            sd = forms.monomial_power(component.monomial, 0.5)
            if overlapping:
                factor = component.factor()
            else:
                factor, log_determinant = component.definite_factor()
                self.log_volumes.append(forms.constant(log_determinant))
                self.log_volumes.append(forms.log_of(sd, component.rows.sum()))
            parts.append(forms.multiply(self.fresh(factor, shape), forms.constant(1.0, sd)))
        spread = forms.add(*parts)
        if overlapping:
            self.redundant.append(spread)
        return spread

    def _flat(self, node: Apply) -> Form:
        shape = self.read.draw_shape(node)
        self.notes.append(f"'{self.variable.name}' has a flat prior")
        return self.fresh(matrices.identity(math.prod(shape)), shape, flat=True)

    def _normal(self, node: Apply) -> Form:
        mean, sd = node.op.dist_params(node)
        shape = self.read.draw_shape(node)
        spread = self.spread(read_sd(self.read, sd, shape), shape)
        return forms.add(read_mean(self.read, mean, shape), spread)

    def _multivariate_normal(self, node: Apply) -> Form:
        mean, cov = mean_and_covariance(self.read, node)
        shape = self.read.draw_shape(node)
        spread = self.spread(read_covariance(self.read, cov, shape), shape)
        return forms.add(read_mean(self.read, mean, shape), spread)

    def _zero_sum(self, node: Apply) -> Form:
        sd, lengths = node.inputs[2:4]
        core = tuple(int(length) for length in np.ravel(self.read(lengths)))
        if (batch := self.read.size(node)) is None:
            batch = shape_of(self.read(sd))[: -len(core)]
        reduced = (*batch, *(length - 1 for length in core))
        if 0 in reduced:
            return Form((*batch, *core))
        form = self.spread(read_sd(self.read, sd, reduced), reduced)
        for axis, length in enumerate(core, start=len(batch)):
            form = contractions.along_axis(structures.zero_sum_basis(length), form, axis)
        return form

    def _random_walk(self, node: Apply) -> Form:
        start, steps = (self._draw(rv) for rv in node.inputs[:2])
        walk = contractions.running_total(forms.concatenate(start, steps, 0), 0)
        return walk.take(np.moveaxis(walk.positions(), 0, -node.op.ndim_supp))

    def _autoregression(self, node: Apply) -> Form:
        coefficients, sd, initial, steps = node.inputs[:4]
        start = self._draw(initial)
        batch, order = start.shape[:-1], node.op.ar_order
        shape = (*batch, int(self.read(steps)))
        shocks = self.spread(read_step_sd(self.read, sd, shape), shape)
        with self.read.blaming("its rho", coefficients):
            rho = as_form(self.read(coefficients))
            if node.op.constant_term:
                shocks, rho = forms.add(shocks, rho[..., :1]), rho[..., 1:]
            rho = rho[..., :order]
            lags = settle(rho if rho.size == order else rho.broadcast((*batch, order)))
            if is_symbolic(lags):
                raise Unreadable("lag coefficients, which must be known")
        inputs = forms.concatenate(start, shocks, -1)
        responses = defer(structures.autoregression_responses, lags, inputs.shape[-1])
        whole = defer_linear(partial(matrices.block_diagonal, count=math.prod(batch)), responses)
        return inputs.apply(whole, inputs.shape)

    def _car(self, node: Apply) -> Form:
        shape = self.read.draw_shape(node)
        count = math.prod(shape[:-1])
        mean, root, components = read_car(self.read, node, shape)
        self.log_volumes.append(forms.constant(defer(lambda r: -count * r.log_determinant, root)))
        self.log_masses.append(forms.constant(defer(lambda r: count * r.log_mass, root)))
        self.notes.append(f"the CAR density of '{self.variable.name}' is not normalised")
        block = defer(lambda r: covariance.invert_lower(r.lower).T[None], root)
        whole = defer_linear(partial(matrices.block_diagonal, count=count), block)
        return forms.add(mean, self.spread(components, shape).apply(whole, shape))

    def _icar(self, node: Apply) -> Form:
        adjacency, sd, zero_sum_sd = node.op.dist_params(node)
        shape = self.read.draw_shape(node)
        graph = known(self.read, adjacency, "W")
        if len(shape) != 1 or isinstance(graph, Deferred):
            raise Obstacle("an ICAR must be one vector on a known graph", [self.variable])
        basis = structures.icar_basis(graph)
        rank = basis.contrasts.shape[1]
        with self.read.blaming("its sigma", sd):
            (scale,) = covariance.from_sd(as_form(self.read(sd)), ())
            log_sd = powers.logarithm(as_form(self.read(sd)))
        contrasts = forms.multiply(self.fresh(basis.contrasts, shape), as_form(self.read(sd)))
        sum_sd = forms.multiply(
            as_form(known(self.read, zero_sum_sd, "zero_sum_stdev")), forms.constant(shape[0])
        )
        level = self.spread(covariance.from_sd(sum_sd, (1,)), (1,)).apply(basis.level, shape)

        log_volume = forms.add(
            forms.multiply(log_sd, forms.constant(rank)), forms.constant(basis.log_determinant)
        )
        self.log_volumes.append(log_volume)
        self.log_masses += [log_volume, forms.constant(rank * _HALF_LOG_TWO_PI)]
        name = self.variable.name
        self.notes.append(f"the ICAR density of '{name}' is not normalised")
        if scale.monomial:
            self.cautions.append(
                f"PyMC's ICAR density of '{name}' lacks the term -{rank} log(sigma), so it favours "
                "a large sigma. Results follow PyMC's logp, as its samplers do. For the textbook "
                "model write sigma * pm.ICAR(name, W=W)."
            )
        return forms.add(contrasts, level, self.fresh(basis.islands, shape, flat=True))


_RULES: dict[str, Callable[[Latents, Apply], Form]] = {
    "FlatRV": Latents._flat,
    "NormalRV": Latents._normal,
    "MvNormalRV": Latents._multivariate_normal,
    "ZeroSumNormalRV": Latents._zero_sum,
    "RandomWalkRV": Latents._random_walk,
    "AutoRegressiveRV": Latents._autoregression,
    "CARRV": Latents._car,
    "ICARRV": Latents._icar,
}


# From the parameters before the location and the width, the prior of the hidden log variance.
MIXTURES: dict[str, Callable[..., LogPrior]] = {
    "StudentTRV": mixtures.student_t_variance,
    "CauchyRV": partial(mixtures.student_t_variance, 1.0),
    "LaplaceRV": mixtures.laplace_variance,
}


def too_many_hidden(variable: Variable) -> Obstacle:
    return Obstacle(
        f"each element of '{variable.name}' needs a hidden variance for its "
        f"{family_name(variable)} prior, and a proof takes {MOST_WITH_HIDDEN} variances in all",
        [variable],
    )


def is_mixture(rv: Variable) -> bool:
    return kind(rv.owner.op) in MIXTURES


def is_gaussian(rv: Variable) -> bool:
    return kind(rv.owner.op) in _RULES
