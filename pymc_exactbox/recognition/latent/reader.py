"""Deciding which variables are effects, and collecting the model's density in them."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pymc as pm
from pymc.distributions.distribution import support_point
from pymc.pytensorf import constant_fold
from pytensor.graph.basic import Variable
from pytensor.tensor import as_tensor

from pymc_exactbox.recognition.frontends import ModelLike, resolve
from pymc_exactbox.recognition.graph.densities import log_density
from pymc_exactbox.recognition.graph.evaluation import Program
from pymc_exactbox.recognition.graph.nodes import family_name
from pymc_exactbox.recognition.latent import objections
from pymc_exactbox.recognition.latent.bases import EffectBasis, basis_for, can_hold_effects
from pymc_exactbox.recognition.latent.counts import CountResponse, is_count, read_counts
from pymc_exactbox.recognition.latent.funnels import Dependants, dependants_of, is_packed_factor
from pymc_exactbox.recognition.latent.tape import ONE, Routine, SlotTape
from pymc_exactbox.recognition.latent.values import (
    Affine,
    Algebra,
    Blocked,
    Curved,
    Product,
    Quadratic,
    Slotted,
    blocked,
    has_effects,
)
from pymc_exactbox.recognition.latent.walk import Walker

if TYPE_CHECKING:
    from bambi import Model as BambiModel


@dataclass(frozen=True, eq=False)
class LatentModel:
    """A model's log density, in its unconstrained hyperparameters and its effects.

    It is the value of the slot `constant`, plus ``weights @ (left * right)`` for each of
    `products`, plus the log likelihood of each of `counts`. It includes the Jacobians of PyMC's
    transforms. `prior` is the part of `constant` that is the hyperparameters' own density.
    """

    model: pm.Model
    bambi_model: BambiModel | None
    tape: SlotTape
    start: np.ndarray
    # By the variables' names: the slots of their declared values, or their place among effects.
    hyperparameters: dict[str, np.ndarray]
    effects: dict[str, Affine]
    # The name and shape of each hyperparameter's entry in a PyMC point, in the order of `start`.
    entries: dict[str, tuple[int, ...]]
    n_effects: int
    constant: np.ndarray
    prior: np.ndarray
    jacobian: np.ndarray
    # The part of that which comes from the effects' bases.
    effects_volume: float
    products: list[Product]
    counts: list[CountResponse]
    observed: dict[str, np.ndarray]
    terms: dict[Variable, Variable]
    # The axes of each row of an LKJ factor but the first, and those with hierarchical priors.
    factor_rows: list[np.ndarray]
    dependants: list[Dependants]

    def declared(self, points: np.ndarray) -> dict[str, np.ndarray]:
        """The hyperparameters as the model declares them, with a row for each point."""
        slots = [np.zeros(0, int), *(x.ravel() for x in self.hyperparameters.values())]
        flat = Routine(self.tape, np.concatenate(slots))(points)
        parts = np.split(flat, np.cumsum([len(x) for x in slots[:-1]]), axis=1)[1:]
        return {
            name: part.reshape(len(points), *x.shape)
            for (name, x), part in zip(self.hyperparameters.items(), parts, strict=True)
        }

    def values(self, points: np.ndarray, effects: np.ndarray) -> dict[str, np.ndarray]:
        """Every free variable as the model declares it, with a row for each point."""
        found = self.declared(points)
        for name, form in self.effects.items():
            flat = (form.matrix @ effects[:, form.columns - 1].T).T
            found[name] = flat.reshape(len(points), *form.shape)
        return {rv.name: found[rv.name] for rv in self.model.free_RVs}


def read_latent(given: ModelLike) -> LatentModel:
    """Raises `UnsupportedModelError`, with every obstacle, if there is no such reading."""
    model, bambi_model = resolve(given)
    objections.refuse(objections.of_whole_model(model))
    observed = {
        rv: np.asarray(Program([], [model.rvs_to_values[rv]])()[0]) for rv in model.observed_RVs
    }
    plain, entries = _starting_values(model, observed)
    obstacles = objections.of_families(model)
    unread = [rv for rv in model.observed_RVs if not objections.is_known_response(rv)]
    terms = {
        term: _density(model, term)
        for term in (*model.basic_RVs, *model.potentials)
        if term not in unread
    }
    held = {
        rv: f"has a {family_name(rv)} prior"
        for rv in model.free_RVs
        if not can_hold_effects(rv, model.rvs_to_transforms[rv])
    }
    while True:
        attempt = _Attempt(model, held, plain, entries)
        reading = attempt.read(terms, observed, bambi_model)
        held = held | attempt.more
        if reading is not None:
            sizes = {rv: entries[rv].size for rv in held}
            n_dependants = sum(len(group.axes) for group in reading.dependants)
            is_all_held = not reading.n_effects and any(map(is_count, model.observed_RVs))
            obstacles += objections.of_hyperparameters(held, sizes, is_all_held * n_dependants)
            objections.refuse(list(dict.fromkeys(obstacles + attempt.obstacles)))
            return reading


def _density(model: pm.Model, term: Variable) -> Variable:
    with contextlib.suppress(AttributeError, NotImplementedError, ValueError):
        return log_density(model, term)
    # Some densities need their parameters to be constants.
    with contextlib.suppress(NotImplementedError, ValueError):
        return pm.logp(term, term, warn_rvs=False)
    raise objections.refusal([objections.of_density(term)])


def _starting_values(
    model: pm.Model, observed: Mapping[Variable, np.ndarray]
) -> tuple[dict[Variable, Any], dict[Variable, np.ndarray]]:
    """A value inside the support of each variable, as declared and as a point has it."""
    plain, entries, point = dict(observed), {}, None
    for rv in model.free_RVs:
        transform, value = model.rvs_to_transforms[rv], model.rvs_to_values[rv]
        try:
            plain[rv] = np.ones(_shape(rv, plain))
            graph = support_point(rv)
            graph = graph if transform is None else transform.forward(graph, *rv.owner.inputs)
            entry = Program([], [graph], plain)()[0]
        except Exception:  # Only PyMC's own rewrites can evaluate some of these graphs.
            point = point or model.initial_point(random_seed=0)
            entry = point[value.name]
        entries[rv] = np.nan_to_num(np.asarray(entry, dtype=float), posinf=0.0, neginf=0.0)
        natural = value if transform is None else transform.backward(value, *rv.owner.inputs)
        plain[rv] = Program([value], [natural], plain)(entries[rv])[0]
    return plain, entries


def _shape(rv: Variable, plain: Mapping[Variable, Any]) -> tuple[int, ...]:
    """Without drawing from it, which is slow for some distributions and impossible for others."""
    if None not in rv.type.shape:
        return rv.type.shape
    lengths = constant_fold(list(rv.shape), raise_not_constant=False)
    return tuple(map(int, Program([], list(map(as_tensor, lengths)), plain)()))


class _Attempt:
    """One pass over the model, with the variables in `held` as its hyperparameters.

    Where that fails, `more` has further variables to hold, each with the reason.
    """

    def __init__(
        self,
        model: pm.Model,
        held: Mapping[Variable, str],
        plain: Mapping[Variable, Any],
        entries: Mapping[Variable, np.ndarray],
    ) -> None:
        self._model, self._plain, self._entries = model, plain, entries
        self._held = [rv for rv in model.free_RVs if rv in held]
        self._start = np.concatenate([np.zeros(0), *(entries[rv].ravel() for rv in self._held)])
        self._algebra = Algebra(self._start)
        self._walk = Walker(self._algebra, plain)
        self._owners: list[Variable] = []
        self._ends = [1]
        self._factor_rows: list[np.ndarray] = []
        self._dependants: list[Dependants] = []
        self._choices: dict[Variable, str] = {}
        self.more: dict[Variable, str] = {}
        self.obstacles: list[str] = []

    def read(
        self,
        terms: dict[Variable, Variable],
        observed: Mapping[Variable, np.ndarray],
        bambi_model: BambiModel | None,
    ) -> LatentModel | None:
        model, algebra, walk = self._model, self._algebra, self._walk
        walk.values.update(observed)
        jacobian, volume = self._place_variables()
        if self.more:
            return None
        prior, rest, counts = jacobian, np.zeros(()), []
        products: list[Product] = []
        for term, graph in terms.items():
            found: Any = None
            if term in observed and is_count(term):
                found = read_counts(walk, term, observed[term])
            found = walk(graph) if found is None else found
            if isinstance(found, CountResponse):
                counts.append(found)
            elif isinstance(found, Blocked | Curved):
                self._blame(term, blocked(found))
            else:
                linear = algebra.total(getattr(found, "rest", found))
                products += found.products if isinstance(found, Quadratic) else ()
                if has_effects(linear):
                    one = algebra.affine(np.ones(1))
                    products.append(Product(linear, one, np.ones(1), np.zeros(1, int)))
                elif term in self._held:
                    prior = algebra.add(prior, linear)
                else:
                    rest = algebra.add(rest, linear)
        # A product is settled last, since holding what must be held may leave it linear.
        self.more = self.more or self._choices
        if self.more:
            return None
        return LatentModel(
            model=model,
            bambi_model=bambi_model,
            tape=algebra.tape,
            start=self._start,
            hyperparameters={rv.name: algebra.slots(walk(rv)) for rv in self._held},
            effects={rv.name: walk(rv) for rv in self._owners},
            entries={model.rvs_to_values[rv].name: self._entries[rv].shape for rv in self._held},
            n_effects=self._ends[-1] - 1,
            constant=algebra.slots(algebra.add(prior, rest)),
            prior=algebra.slots(prior),
            jacobian=algebra.slots(jacobian),
            effects_volume=volume,
            products=products,
            counts=counts,
            observed={rv.name: data for rv, data in observed.items()},
            terms=terms,
            factor_rows=self._factor_rows,
            dependants=self._dependants,
        )

    def _place_variables(self) -> tuple[Any, float]:
        """Give each free variable its value. Returns the log Jacobian, and the effects' part."""
        algebra, walk, jacobian, used, volume = self._algebra, self._walk, np.zeros(()), 0, 0.0
        for rv in self._model.free_RVs:
            transform, value = self._model.rvs_to_transforms[rv], self._model.rvs_to_values[rv]
            if rv not in self._held:
                shape = np.shape(self._plain[rv])
                basis = basis_for(rv, transform, shape, walk)
                walk.values[rv] = self._effects(rv, basis, shape)
                jacobian = algebra.add(jacobian, basis.log_volume)
                volume += basis.log_volume
                continue
            entry = self._entries[rv]
            slots = algebra.tape.inputs[used : used + entry.size].reshape(entry.shape)
            walk.values[rv] = walk.values[value] = Slotted(slots)
            axes, used = slots - algebra.tape.inputs[:1].sum(), used + entry.size
            if is_packed_factor(transform) and axes.ndim == 1:
                rows = np.split(axes, np.cumsum(np.arange(1, axes.size)))
                self._factor_rows += [row for row in rows if len(row) > 1]
            group = dependants_of(walk, rv, transform, np.asarray(axes))
            if isinstance(group, Blocked):
                self._blame(rv, group)
            elif group:
                self._dependants.append(group)
            if transform is not None:
                natural = walk.values[rv] = walk(transform.backward(value, *rv.owner.inputs))
                change = walk(transform.log_jac_det(value, *rv.owner.inputs))
                if has_effects(natural) or has_effects(change):
                    for x in (natural, change):
                        self._blame(rv, blocked(x))
                    self.more = self.more or self._choices
                    objections.refuse([] if self.more else self.obstacles)
                    break
                jacobian = algebra.add(jacobian, algebra.total(change))
        return jacobian, volume

    def _effects(self, rv: Variable, basis: EffectBasis, shape: tuple[int, ...]) -> Affine:
        entries = basis.matrix.tocoo()
        columns = self._ends[-1] + entries.col.astype(np.int64)
        self._owners.append(rv)
        self._ends.append(self._ends[-1] + basis.matrix.shape[1])
        return Affine.of(entries.row, ONE, columns, entries.data, shape)

    def _blame(self, term: Variable, block: Blocked) -> None:
        if block.has_stray_draw:
            self.obstacles.append(objections.of_stray_draw(term))
        for clash in block.clashes:
            sides = sorted(map(self._variables, clash), key=self._cost)
            if sides[0] == sides[1]:
                self.more |= {rv: objections.of_curvature(rv, term) for rv in sides[0]}
            elif not self._choices:
                for rv in sides[0]:
                    self._choices[rv] = objections.of_product([x for x in sides[1] if x is not rv])

    def _variables(self, columns: np.ndarray) -> list[Variable]:
        owners = np.searchsorted(self._ends, columns[columns > 0], side="right") - 1
        return [self._owners[owner] for owner in np.unique(owners)]

    def _cost(self, variables: list[Variable]) -> int:
        return sum(math.prod(self._entries[rv].shape) for rv in variables)
