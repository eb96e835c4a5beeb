"""Read a whole model with symbols for its shape parameter and for its family's covariance."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
from pytensor.graph.basic import Apply, Variable

from pymc_exactbox.model.shapes import CarSpectrum, Kernel, ShapeFamily, ShapeScale
from pymc_exactbox.recognition.algebra import covariance, forms, matrices, powers
from pymc_exactbox.recognition.algebra.forms import (
    REST,
    SIGN,
    Form,
    Logarithm,
    Monomial,
    Unregistered,
)
from pymc_exactbox.recognition.algebra.interpreter import Interpreter
from pymc_exactbox.recognition.algebra.operations import as_form, is_symbolic
from pymc_exactbox.recognition.algebra.powers import PowerOfSum
from pymc_exactbox.recognition.blocks.block import Block
from pymc_exactbox.recognition.graph.nodes import SHAPE_OPS, kind, node_kind
from pymc_exactbox.recognition.graph.refusals import Obstacle, Unreadable
from pymc_exactbox.recognition.shapes.families import StandIn
from pymc_exactbox.recognition.variables import latents
from pymc_exactbox.recognition.variables.latents import Latents
from pymc_exactbox.recognition.variables.observations import GaussianRows
from pymc_exactbox.recognition.variables.scale_variables import (
    ScaleVariables,
    find_density,
)

# The bases that stand for the shape, and for the covariance of its family.
SHAPE, FAMILY = REST - 1, REST - 2
_KEEP_A_KERNEL = {"Add", "Identity", "ViewOp", "SpecifyShape"}
# A linear axis reaches about this far, in its own units, where its prior has any mass.
_LINEAR_REACH = 16
_ROUNDED_ONE = 1e-12


def has_base(value: Any, base: int) -> bool:
    form = value.base if isinstance(value, PowerOfSum) else value
    monomials = [monomial for _, monomial in form.terms] if isinstance(form, Form) else []
    return any(base in dict(monomial) for monomial in monomials)


def shape_scale(model: pm.Model, rv: Variable, is_log: bool) -> ShapeScale:
    """Of the last element of `rv`, whose prior must be known. `is_log` if it is exponentiated."""
    read = Interpreter(model, model.free_RVs)
    read.values.update({other: forms.constant(1.0, ((0, 1.0),)) for other in model.free_RVs})
    if read.parents(*rv.owner.inputs):
        raise Obstacle(f"the prior of '{rv.name}' depends on another variable", [rv])
    scales, is_linear = ScaleVariables(read), not is_log
    if not is_log and (find_density(rv, is_log=False) or kind(rv.owner.op) == "BetaRV"):
        try:
            scales.add(rv, is_log=False)
            is_linear = False
        except Obstacle:
            scales = ScaleVariables(read)
    if is_log or is_linear:
        if find_density(rv, is_log=True) is None:
            raise Obstacle(f"the prior of '{rv.name}' is not among those accepted", [rv])
        scales.add(rv, is_log=True)
    if any(mass.terms for mass in scales.log_masses):
        raise Obstacle(f"the Beta prior of '{rv.name}' must have beta=1", [rv])
    declared, power = scales.declared[-1], 0.5
    prior = declared.prior
    if is_linear:
        ends = [abs(prior.lower), abs(prior.upper)]
        reaches = [(abs(term.shift) + 12) / abs(term.rate) for term in prior.terms]
        reach = min([max(ends), *reaches])
        power = 2.0 ** round(math.log2(reach / _LINEAR_REACH)) if reach < math.inf else 1.0
    named = declared.name, prior.substitute(power), power, is_log or is_linear, rv.name
    return ShapeScale(*named, declared.index, is_linear=is_linear)


class _KernelRoot(NamedTuple):
    """The lower Cholesky factor of a covariance that holds the kernel."""

    covariance: Form


class _ShapeInterpreter(Interpreter):
    """A diagonal stands in for a kernel, which is sound only where the kernel is used whole."""

    has_kernel = False
    times_root: Callable[[Form, Form], Form]

    def _apply(self, node: Apply, inputs: list[Any]) -> list[Any]:
        name = node_kind(node)
        if any(isinstance(x, _KernelRoot) for x in inputs):
            if name in SHAPE_OPS:
                return super()._apply(node, [inputs[0].covariance])
            if name != "Dot" or isinstance(inputs[1], _KernelRoot):
                raise Unreadable("a use of a kernel's Cholesky factor other than on Normal effects")
            return [self.times_root(inputs[0].covariance, as_form(inputs[1]))]
        is_kernel = [self.has_kernel and _holds_kernel(x) for x in inputs]
        if not any(is_kernel) or name in SHAPE_OPS or (name == "Second" and not is_kernel[1]):
            return super()._apply(node, inputs)
        if name == "Cholesky" and getattr(node.op, "core_op", node.op).lower:
            return [_KernelRoot(inputs[0])]
        results = super()._apply(node, inputs)
        others = [x for x, is_own in zip(inputs, is_kernel, strict=True) if not is_own]
        is_scaled = sum(is_kernel) == 1 and all(math.prod(np.shape(x)) == 1 for x in others)
        if (
            name in _KEEP_A_KERNEL
            or (is_scaled and (name == "Mul" or (name == "TrueDiv" and is_kernel[0])))
            or (name == "DimShuffle" and node.op.is_left_expand_dims)
        ):
            return results
        # PyMC takes a column of a covariance for its shape. Nothing else of it may be used.
        shapes = map(np.shape, results)
        return [Form(x, [((Unregistered(), ()), np.ones((math.prod(x), 1)))]) for x in shapes]


def _holds_kernel(value: Any) -> bool:
    """Rather than effects that were drawn from it."""
    form = value.base if isinstance(value, PowerOfSum) else value
    keys = form.terms if isinstance(form, Form) else ()
    return any(source is None and FAMILY in dict(monomial) for source, monomial in keys)


class _ShapeLatents(Latents):
    """`equations` tie each autoregression, which is taken as flat, to its shocks."""

    def __init__(self, read: Interpreter, shape: Variable) -> None:
        super().__init__(read)
        self._shape = shape
        self.equations: list[GaussianRows] = []
        self.spent: list[forms.Innovations] = []
        self.car: CarSpectrum | None = None

    def times_root(self, matrix: Form, normals: Form) -> Form:
        """It has the distribution of a draw from that covariance, if `normals` are standard."""
        size, terms = matrix.shape[-1], list(normals.terms.items())
        (source, monomial), design = terms[0] if len(terms) == 1 else ((None, ()), None)
        is_standard = isinstance(source, forms.Innovations) and not (monomial or source.flat)
        is_standard &= matrix.size == size * size and normals.shape in ((size,), (size, 1))
        if not (is_standard and np.array_equal(matrices.dense(design), np.eye(size))):
            raise Unreadable("a kernel's Cholesky factor times other than standard Normal effects")
        assert isinstance(source, forms.Innovations)
        self.spent.append(source)
        return self.spread(covariance.from_matrix(matrix, (size,)), (size,)).reshape(normals.shape)

    def _draw(self, rv: Variable) -> Form:
        node, name = rv.owner, kind(rv.owner.op)
        if name == "AutoRegressiveRV" and self._shape in self.read.parents(node.inputs[0]):
            return self._flat_series(node)
        if name == "CARRV" and self._shape in self.read.parents(node.op.dist_params(node)[2]):
            return self._spectral_car(node)
        return super()._draw(rv)

    def _flat_series(self, node: Apply) -> Form:
        coefficients, sd, initial, steps = node.inputs[:4]
        start, order, first = self._draw(initial), node.op.ar_order, int(node.op.constant_term)
        batch, length = start.shape[:-1], int(self.read(steps))
        shocks = self.spread(
            latents.read_step_sd(self.read, sd, (*batch, length)), (*batch, length)
        )
        shape = (*batch, order + length)
        series = self.fresh(matrices.identity(math.prod(shape)), shape, flat=True)
        rho = as_form(self.read(coefficients))
        lagged = [
            forms.multiply(rho[..., first + lag, None], series[..., order - lag - 1 : -lag - 1])
            for lag in range(order)
        ]
        later = forms.add(shocks, *lagged, *([rho[..., :1]] if first else []))
        misfit = forms.subtract(forms.concatenate(start, later, -1), series)
        self.equations.append(GaussianRows(self.variable, misfit.reshape((misfit.size,)), []))
        return series

    def _spectral_car(self, node: Apply) -> Form:
        shape, (mean, adjacency, alpha, tau, _) = (
            self.read.draw_shape(node),
            node.op.dist_params(node),
        )
        weights = np.asarray(matrices.dense(latents.known(self.read, adjacency, "W")), dtype=float)
        weights = weights.reshape(weights.shape[-2:])
        own, itself = as_form(self.read(alpha)).terms, self.read(self._shape).terms
        is_plain = own.keys() == itself.keys() and all(
            x.size == 1 and x.item() == 1 for x in own.values()
        )
        is_graph = (
            (weights >= 0).all() and weights.any(axis=0).all() and (weights == weights.T).all()
        )
        if self.car is not None or len(shape) != 1 or not (is_plain and is_graph):
            raise Unreadable("an alpha that is not one plain variable, of one CAR on a graph")
        degrees = weights.sum(axis=0)
        eigenvalues, basis = np.linalg.eigh(weights / np.sqrt(np.outer(degrees, degrees)))
        is_one = np.abs(eigenvalues) > 1 - _ROUNDED_ONE
        self.car = CarSpectrum(np.where(is_one, np.sign(eigenvalues), eigenvalues))
        self.log_masses.append(forms.constant(0.5 * np.log(2 * math.pi / degrees).sum()))
        self.notes.append(f"the CAR density of '{self.variable.name}' is not normalised")
        variance = as_form(powers.power(as_form(self.read(tau)).reshape(()), -1.0))
        variance = forms.multiply(variance, forms.constant(1.0, ((FAMILY, 1.0),)))
        spread = self.spread(covariance.from_variance(variance, shape), shape)
        spread = spread.apply(basis / np.sqrt(degrees)[:, None], shape)
        return forms.add(latents.read_mean(self.read, mean, shape), spread)


class ShapeBlock(Block):
    """It assembles nothing. `stand_in`'s variable is read as a symbol, times `factors`.

    `beside` are the other elements of the shape's variable, as a form.
    """

    latents: _ShapeLatents

    def __init__(
        self,
        model: pm.Model,
        scale: ShapeScale,
        stand_in: StandIn | None,
        factors: np.ndarray | float = 1.0,
    ) -> None:
        self.scale, self._rv, self._stand_in = scale, model[scale.variable], stand_in
        self._factors = factors
        self.symbol: Monomial = ((SHAPE, 1.0), (SIGN + SHAPE, 1.0))[: 1 + scale.is_linear]
        self.beside = Form((0,))
        super().__init__(model, model.free_RVs, {}, whole=True)

    @property
    def family(self) -> ShapeFamily | None:
        return self._stand_in.family if self._stand_in else self.latents.car

    @property
    def rows(self) -> list[GaussianRows]:
        return [*self.observations.rows, *self.latents.equations]

    def _readers(self, variables: Iterable[Variable]) -> tuple[Interpreter, Latents]:
        read = _ShapeInterpreter(self.model, variables)
        own = _ShapeLatents(read, self._rv)
        read.times_root = own.times_root
        if self._stand_in is not None:
            variable, family, amplitude = self._stand_in
            read.has_kernel = isinstance(family, Kernel)
            entries = amplitude * (np.eye(len(family)) if read.has_kernel else self._factors)
            read.values[variable] = forms.constant(entries, ((FAMILY, 1.0),))
        return read, own

    def _is_accepted(self, rv: Variable) -> bool:
        return rv is self._rv or super()._is_accepted(rv)

    def _unknown(self, rv: Variable) -> Form:
        if rv is not self._rv:
            return super()._unknown(rv)
        is_log = self.scale.is_log and not self.scale.is_linear
        key = (Logarithm(SHAPE), ()) if is_log else (None, self.symbol)
        shape = tuple(position + 1 for position in self.scale.index)
        own = Form((1,), [(key, np.ones((1, 1)))])
        if math.prod(shape) > 1:
            if kind(rv.owner.op) != "NormalRV" or any(
                map(is_symbolic, map(self.read, rv.owner.inputs[1:]))
            ):
                raise Obstacle(f"'{rv.name}' must be one number, or have a Normal prior", [rv])
            self.beside = self.latents.add(rv).reshape((math.prod(shape),))[:-1]
        return forms.concatenate(self.beside, own, 0).reshape(shape)

    def _assemble(self) -> None:
        return None
