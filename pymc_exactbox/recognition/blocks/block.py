"""Read some of a model's free variables as a mixed model, given the others."""

from __future__ import annotations

from collections.abc import Container, Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import pymc as pm
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Variable
from pytensor.tensor.type import TensorType

from pymc_exactbox.model import UnsupportedModelError
from pymc_exactbox.recognition.algebra import contractions, forms, matrices, powers
from pymc_exactbox.recognition.algebra.forms import Form, Unregistered
from pymc_exactbox.recognition.algebra.interpreter import Interpreter
from pymc_exactbox.recognition.algebra.operations import as_form
from pymc_exactbox.recognition.algebra.staging import Deferred, current, defer, defer_tuple
from pymc_exactbox.recognition.blocks.assembly import Assembly
from pymc_exactbox.recognition.blocks.recovery import Snapshot
from pymc_exactbox.recognition.graph.densities import log_density
from pymc_exactbox.recognition.graph.evaluation import Program, stored_value
from pymc_exactbox.recognition.graph.nodes import family_name, kind, quoted, upstream
from pymc_exactbox.recognition.graph.refusals import Obstacle, Unreadable
from pymc_exactbox.recognition.variables import transforms
from pymc_exactbox.recognition.variables.latents import (
    Latents,
    is_gaussian,
    is_mixture,
    too_many_hidden,
)
from pymc_exactbox.recognition.variables.observations import Observations, is_observable
from pymc_exactbox.recognition.variables.scale_variables import (
    MOST_WITH_HIDDEN,
    ScaleVariables,
    exponentiated,
    find_density,
)

_ONE_PAIR = ", which is proved only for one pair of effects, and with no other obstacle"


class Block:
    """The mixed model of `variables`. Raises `Obstacle` if they are not one.

    `point` gives the other free variables a value, from which only shapes are taken. `terms` are
    the random variables and potentials whose log densities the mixed model holds: all of them if
    `whole`, else those that involve the block, but never one that is `skipped`. `snapshot` is None
    if none is a Gaussian observation.

    Only a `whole` block may have hidden variances, priors that couple its scales, or the `signed`
    variables as scales.
    """

    def __init__(
        self,
        model: pm.Model,
        variables: Iterable[Variable],
        point: Mapping[str, np.ndarray],
        whole: bool = False,
        skipped: Container[Variable] = (),
        signed: Container[Variable] = (),
    ) -> None:
        self.model, self._is_whole, self._signed = model, whole, signed
        read, self.latents = self._readers(variables)
        self.read = read
        self.variables = [rv for rv in model.free_RVs if rv in read.block]
        self.given = [rv for rv in model.free_RVs if rv not in read.block]
        self.terms = [
            term
            for term in [*model.basic_RVs, *model.potentials]
            if term not in skipped and (whole or term in read.block or self._parents(term))
        ]
        self.observations = Observations(read)
        self.scales = ScaleVariables(read, may_couple=whole)
        self._log_masses: list[Form] = []
        self._notes: list[str] = []
        self._exponentiated = exponentiated(model, with_priors=whole)

        self._check_families()
        with np.errstate(all="ignore"):
            for rv in model.free_RVs:
                with self._reading(rv):
                    inside = rv in read.block
                    read.values[rv] = self._unknown(rv) if inside else self._given(rv, point)
            for term in self.terms:
                if term not in read.block:
                    with self._reading(term):
                        self._add_term(term)
            self.snapshot = self._assemble()

    @property
    def notes(self) -> list[str]:
        """The ways in which the prior is not a normalised density."""
        return [*self.latents.notes, *self.scales.notes, *self.observations.notes, *self._notes]

    @property
    def log_masses(self) -> list[Form]:
        """The logs of the factors by which the density exceeds that of the innovations."""
        parts = self.latents, self.observations, self.scales
        return [*(mass for part in parts for mass in part.log_masses), *self._log_masses]

    def data(self) -> dict[Variable, Any]:
        """The values of the observed variables."""
        return {rv: current(self.read(rv)) for rv in self.model.observed_RVs}

    def given_values(self) -> Any:
        """The natural values of the given variables, as a deferred tuple."""
        return defer_tuple(*map(self.read, self.given))

    def linear_form(self, variable: Variable) -> Form | None:
        """A Deterministic as a form, if it is linear in the effects."""
        try:
            with np.errstate(all="ignore"):
                return _usable(as_form(self.read(variable))).snapshot()
        except (Obstacle, Unreadable, ValueError, IndexError, NotImplementedError):
            return None

    def _readers(self, variables: Iterable[Variable]) -> tuple[Interpreter, Latents]:
        read = Interpreter(self.model, variables)
        return read, Latents(read)

    def _inputs(self, term: Variable) -> list[Variable]:
        if term in self.model.potentials:
            return [term]
        data = [self.model.rvs_to_values[term]] if term in self.model.observed_RVs else []
        return [*term.owner.inputs, *data]

    def _parents(self, term: Variable) -> frozenset[Variable]:
        return self.read.parents(*self._inputs(term))

    def _is_log_scale(self, rv: Variable) -> bool:
        is_exponent = rv in self._exponentiated and rv not in self._signed
        return is_exponent and find_density(rv, is_log=True) is not None

    def _is_accepted(self, rv: Variable) -> bool:
        if self._is_whole and (is_mixture(rv) or kind(rv.owner.op) == "BetaRV"):
            return True
        return bool(is_gaussian(rv) or self._is_log_scale(rv) or find_density(rv, is_log=False))

    def _check_families(self) -> None:
        """Refuse what needs no arithmetic to refuse, beginning with the likelihood."""
        block = self.read.block
        random_terms = [term for term in self.terms if term not in self.model.potentials]
        for rv in sorted(random_terms, key=lambda rv: rv not in self.model.observed_RVs):
            family, name = family_name(rv), f"'{rv.name}'"
            if "Minibatch" in type(rv.owner.op).__name__:
                message = f"{name} has a total_size, which rescales its density; remove it"
                raise Obstacle(message, term=rv)
            if not isinstance(rv.type, TensorType) and (rv in block or self._parents(rv)):
                raise Obstacle(f"{name} comes from pymc.dims; write it with plain PyMC variables")
            if rv not in block:
                if not is_observable(rv) and (parents := self._parents(rv)):
                    is_response = rv in self.model.observed_RVs
                    message = f"{name} has a {family} distribution, not a Normal one"
                    if is_response:
                        message = f"the response {message}"
                    else:
                        message += f", and it depends on {quoted(parents)}"
                    raise Obstacle(message, parents, term=rv, is_response=is_response)
            elif "lkj" in family.lower():
                raise Obstacle(f"{name} gives effects an unknown correlation{_ONE_PAIR}", [rv])
            elif not self._is_accepted(rv):
                raise Obstacle(
                    f"{name} has a {family} prior, which is not among those accepted for effects "
                    "or for scales",
                    [rv],
                )
            elif rv.type.dtype != "float64":
                raise Obstacle(f"{name} is {rv.type.dtype}; set PyTensor's floatX to float64", [rv])

    @contextmanager
    def _reading(self, term: Variable) -> Iterator[None]:
        """Put the name of the term into whatever goes wrong with it."""
        lead = f"cannot read '{term.name}': "
        try:
            yield
        except Obstacle as obstacle:
            message, is_operation = _naming(term, str(obstacle)), obstacle.is_operation
            raise Obstacle(
                message, *obstacle.ways_out, term=term, is_operation=is_operation
            ) from None
        except Unreadable as reason:
            ways_out = self._parents(term), {term} & self.read.block
            raise Obstacle(f"'{term.name}' has {reason}", *ways_out, term=term) from None
        except UnsupportedModelError as error:
            raise UnsupportedModelError(f"{lead}{error}") from None
        except np.linalg.LinAlgError as error:
            raise ValueError(
                f"{lead}it inverts or factorises a matrix that is singular, or not positive "
                "definite. For a penalty on differences use pm.ICAR or a cumulative sum"
            ) from error
        except (ValueError, IndexError, AssertionError) as error:
            raise ValueError(f"{lead}{error}{self._bad_containers(term)}") from error

    def _bad_containers(self, term: Variable) -> str:
        inputs = upstream(self._inputs(term), set(self.model.basic_RVs))
        bad = [
            x
            for x in inputs
            if isinstance(x, SharedVariable)
            and getattr(x.type, "dtype", "").startswith("float")
            and not matrices.is_finite(stored_value(x))
        ]
        return f" (see {quoted(bad)})" if bad else ""

    def _given(self, rv: Variable, point: Mapping[str, np.ndarray]) -> Any:
        entry = self.model.rvs_to_values[rv]
        self.read.values[entry] = Deferred(None, (entry.name,), np.array(point[entry.name]))
        natural = transforms.natural_value(self.model, rv)
        if culprits := self.read.parents(natural):
            raise Obstacle(f"its transform depends on {quoted(culprits)}", culprits)
        value = self.read(natural)
        value.ragged = False
        return value

    def _unknown(self, rv: Variable) -> Form:
        if self._is_log_scale(rv) or rv in self._signed or not (is_gaussian(rv) or is_mixture(rv)):
            return self.scales.add(rv, self._is_log_scale(rv), rv in self._signed)
        transforms.require_whole_space(self.read, rv)
        if is_mixture(rv):
            return _usable(self.latents.add_mixture(rv, self.scales))
        return _usable(self.latents.add(rv))

    def _add_term(self, term: Variable) -> None:
        if term in self.model.potentials:
            self._add_potential(term)
        elif is_observable(term):
            before = len(self.observations.rows)
            self.observations.add(term)
            for rows in self.observations.rows[before:]:
                _usable(rows.misfit)
        else:  # it involves no free variable
            (logp,) = Program([], [log_density(self.model, term)], fixed=self.data())()
            self._log_masses.append(_usable(forms.constant(np.sum(logp))))

    def _add_potential(self, potential: Variable) -> None:
        try:
            with self.read.blaming("the Potential", potential):
                total = _usable(contractions.total(as_form(self.read(potential))))
                if not powers.is_log_linear(total):
                    raise Unreadable("something other than a multiple of the logarithm of a scale")
        except Obstacle as obstacle:
            advice = (
                "If this Potential is a Gaussian penalty, write it as an observation, such as "
                "pm.Normal(name, u.sum(), 0.01, observed=0)"
            )
            raise Obstacle(f"{obstacle}. {advice}", *obstacle.ways_out) from None
        self._log_masses.append(total)
        self._notes.append(f"the Potential '{potential.name}' is not normalised")

    def _assemble(self) -> Any:
        declared = self.scales.declared
        hidden = [scale.variable for scale in declared if scale.is_hidden]
        if hidden and len(declared) > MOST_WITH_HIDDEN:
            raise too_many_hidden(max(hidden, key=hidden.count))
        assembly = Assembly(
            self.observations.rows,
            [*self.latents.innovations, *self.observations.innovations],
            declared,
            self.log_masses,
            may_join=self._is_whole,
        )
        if assembly.mixed is None:
            return None
        names = tuple(rv.name for rv in self.variables)
        values = defer_tuple(*(self.read.values[rv].snapshot() for rv in self.variables))
        bases = assembly.axes.logs, assembly.axes.signs
        return defer(Snapshot, assembly.mixed, assembly.placements, names, values, *bases)


def _naming(term: Variable, clause: str) -> str:
    """A clause about "it", with the term's name."""
    name = f"'{term.name}'"
    return name + clause[2:] if clause.startswith("it ") else f"in {name}, {clause}"


def _usable(form: Form) -> Form:
    if any(isinstance(source, Unregistered) for source, _ in form.terms):
        raise Obstacle(
            "it uses a random draw, such as a .dist() or a Minibatch, that is not a variable of "
            "the model"
        )
    if not all(matrices.is_finite(current(matrix)) for matrix in form.terms.values()):
        raise ValueError("its mean, or a covariate, holds NaN or infinite values")
    return form
