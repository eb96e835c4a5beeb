"""Read a whole model as one whose groups each have two correlated effects."""

from __future__ import annotations

import contextlib
import warnings

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import toposort

from pymc_exactbox.model import FLAT, KNOWN, MixedModel
from pymc_exactbox.model.pairs import NOISE, PairedModel, cholesky_entries
from pymc_exactbox.recognition import frontends
from pymc_exactbox.recognition.algebra.staging import Tape
from pymc_exactbox.recognition.blocks.block import Block
from pymc_exactbox.recognition.blocks.guard import check_against_logp
from pymc_exactbox.recognition.blocks.recovery import Snapshot
from pymc_exactbox.recognition.graph.nodes import (
    SHAPE_OPS,
    family_name,
    is_random,
    kind,
    node_kind,
    quoted,
)
from pymc_exactbox.recognition.graph.refusals import Obstacle
from pymc_exactbox.recognition.pairs.columns import IDENTITY, find_pairs, whole_design
from pymc_exactbox.recognition.pairs.declarations import Declaration, correlations_in, declarations
from pymc_exactbox.recognition.variables.observations import is_observable
from pymc_exactbox.recognition.variables.transforms import ToPoint
from pymc_exactbox.recognition.whole_draws import WholeDraws
from pymc_exactbox.runtime.errors import OtherKindError, PairError

MAX_COEFFICIENTS = 60

# These are analytic, so a formula of them that holds at random points holds everywhere.
_SMOOTH = frozenset(
    "Add Sub Neg Mul TrueDiv Reciprocal Sqr Sqrt Pow Dot Einsum Sum Cholesky MatrixInverse "  # noqa: SIM905
    "DimShuffle Reshape Join MakeVector Alloc AllocDiag ExtractDiag Second Identity ViewOp "
    "SpecifyShape Subtensor AdvancedSubtensor AdvancedSubtensor1 IncSubtensor "
    "AdvancedIncSubtensor AdvancedIncSubtensor1".split()
)
# Covariances of every size, so that a jitter or a floor shows however small it is.
_PROBES = np.array(
    [
        [0.37, -1.21, 0.83],
        [-2.9, 1.7, -2.3],
        [19.3, -23.1, 4.1],
        [-21.7, 17.9, -0.31],
        [1.3, 0.6, 11.7],
        [-0.8, 2.2, -12.1],
        [-121.3, -118.7, 1.9],
        [83.1, 79.9, -1.4],
    ]
)
_AGREEMENT = 1e-10


class PairedReading(WholeDraws):
    """A PyMC model as a `PairedModel` with the same integral, and the way back.

    `seen` are the rows of `pairs.columns` that are the model's groups, and `kept` the effects that
    are its coefficients. The rest reach no data.
    """

    def __init__(self, given: frontends.ModelLike) -> None:
        super().__init__(*frontends.resolve(given))
        point, obstacles = _starting_point(self.model), []
        try:
            for declaration in declarations(self.model, point):
                try:
                    self._read(declaration, point)
                    return
                except Obstacle as obstacle:
                    obstacles.append(obstacle)
        except Obstacle as obstacle:
            obstacles.append(obstacle)
        if any(obstacle.term is not None for obstacle in obstacles):
            raise OtherKindError(obstacles[0].sentence)
        raise PairError(
            obstacles[0].sentence
            if obstacles
            else "Beside a correlation, a proof takes its two standard deviations and at most "
            "one residual variance."
        )

    def _read(self, declaration: Declaration, point: dict[str, np.ndarray]) -> None:
        model, given = self.model, declaration.variables
        to_point = ToPoint(model, list(given))

        def placed(x: np.ndarray) -> dict[str, np.ndarray]:
            return point | to_point({k: v[0] for k, v in declaration.values(x[None]).items()})

        _require_smooth(model, given)
        rest = [rv for rv in model.free_RVs if rv not in given]
        block = Block(model, rest, placed(_PROBES[0]), whole=True, skipped=given)
        if block.snapshot is None:
            raise Obstacle(f"no Gaussian response depends on {quoted(given)}")
        tape = Tape(block.snapshot)
        self.declaration, self._base = declaration, tape(placed(IDENTITY))
        _require_one_noise(self._base.mixed, given)
        try:
            self.pairs = find_pairs(lambda x: tape(placed(x)))
            self._centred = self._check([tape(placed(x)) for x in _PROBES])
        except ValueError:
            raise _not_a_covariance(given) from None
        self.paired = self._arrays(self._base.mixed)
        self.forms = dict(zip(self._base.names, self._base.forms, strict=True))
        check_against_logp(block, placed(_PROBES[0]))
        for caution in block.latents.cautions:
            warnings.warn(caution, UserWarning, stacklevel=5)
        reasons = "; ".join(dict.fromkeys([*block.notes, *declaration.notes]))
        doubt = [f"Bayes factors from this evidence mean nothing: {reasons}."] if reasons else []
        self.notes = (*doubt, *block.latents.cautions)

    def _check(self, snapshots: list[Snapshot]) -> set[str]:
        """That only the pairs change, as the factor does. Returns the centred variables."""
        base, rng, columns = self._base, np.random.default_rng(0), self.pairs.columns
        design = whole_design(base)
        is_paired = np.isin(np.arange(design.shape[1]), columns)
        is_right = len(columns) and is_paired.sum() == np.count_nonzero(columns >= 0)
        centred, raw = set(base.names), set(base.names)
        for x, snapshot in zip(_PROBES, snapshots, strict=True):
            ours, theirs, entries = base.mixed, snapshot.mixed, cholesky_entries(x[None])
            is_right &= ours.scales == theirs.scales and all(
                np.allclose(getattr(ours, name), getattr(theirs, name), rtol=1e-13, atol=0)
                for name in ("response", "noise_weight", "noise_scale", "log_constant")
            )
            # Near a correlation of one, the factor's last entry is found by cancelling.
            allowed, other = _AGREEMENT * np.cosh(x[-1] / 2), whole_design(snapshot)
            one_effect = np.isin(np.arange(len(is_paired)), columns[:, 1])
            for chosen in (is_paired & ~one_effect, one_effect, ~is_paired):
                effects = rng.normal(size=(1, len(chosen))) * chosen
                effects[:, -1] = 0.0
                moved = self.pairs.factored(effects, entries)
                size = self.pairs.factored(abs(effects), tuple(map(abs, entries)))
                gap = np.abs(other @ effects[0] - design @ moved[0])
                is_right &= (gap <= allowed * (abs(design) @ size[0])).all()
                noise = rng.normal(size=(1, len(ours.scales)))
                found = snapshot.values(noise, self._split(effects))
                for names, own in ((centred, moved), (raw, effects)):
                    expected = base.values(noise, self._split(own))
                    names -= {
                        name
                        for name, value in expected.items()
                        if not (
                            abs(found[name] - value) <= allowed * abs(value).max(initial=0)
                        ).all()
                    }
        if not (is_right and centred | raw == set(base.names)):
            raise _not_a_covariance(self.declaration.variables)
        return centred - raw

    def _arrays(self, mixed: MixedModel) -> PairedModel:
        design, columns = whole_design(self._base), self.pairs.columns
        design.eliminate_zeros()
        is_flat = np.concatenate([np.full(x.size, x.scale == FLAT) for x in mixed.effects])
        one, other = design[:, columns[:, 0]], design[:, columns[:, 1]]
        members = (abs(one) + abs(other)).tocsr()
        if is_flat[columns[columns >= 0]].any():
            raise _not_a_covariance(self.declaration.variables)
        if np.diff(members.indptr).max() > 1:
            raise Obstacle("some rows have the correlated effects of more than one group")
        group = np.full(len(mixed.response), -1)
        self.seen, group[np.diff(members.indptr) > 0] = np.unique(members.indices, False, True)
        is_kept = (is_flat | (np.diff(design.indptr)[:-1] > 0)) & ~np.isin(
            np.arange(len(is_flat)), columns
        )
        self.kept = np.append(np.flatnonzero(is_kept & is_flat), np.flatnonzero(is_kept & ~is_flat))
        if len(self.kept) > MAX_COEFFICIENTS:
            raise Obstacle(
                f"beside its correlated effects the model has {len(self.kept):,} coefficients, "
                f"and a proof takes {MAX_COEFFICIENTS}"
            )
        return PairedModel(
            mixed.response,
            design[:, self.kept].toarray(),
            int(is_flat.sum()),
            group,
            np.column_stack([one.sum(axis=1), other.sum(axis=1)]),
            mixed.noise_weight,
            (*self.declaration.scales, *mixed.scales),
            mixed.log_constant,
        )

    @property
    def n_effects(self) -> int:
        return sum(block.size for block in self._base.mixed.effects)

    def _split(self, effects: np.ndarray) -> list[np.ndarray]:
        ends = np.cumsum([block.size for block in self._base.mixed.effects])
        return np.split(effects, ends, axis=1)[:-1]

    def values(self, points: np.ndarray, effects: np.ndarray) -> dict[str, np.ndarray]:
        """Every free variable, from effects whose prior is N(0, 1), with a spare last column."""
        values = self._base.values(points[:, NOISE:], self._split(effects))
        if self._centred:
            moved = self.pairs.factored(effects, cholesky_entries(points))
            centred = self._base.values(points[:, NOISE:], self._split(moved))
            values |= {name: centred[name] for name in self._centred}
        values |= self.declaration.values(points)
        return {rv.name: values[rv.name] for rv in self.model.free_RVs}

    def weights_of(self, source: object, row: np.ndarray) -> np.ndarray | None:
        blocks = zip(self._base.placements, self._base.mixed.effects, strict=True)
        weights = np.concatenate(
            [
                row[slice(None) if x.columns is None else x.columns]
                if x.innovations is source and not x.monomial
                else np.zeros(block.size)
                for x, block in blocks
            ]
        )[self.kept]
        return weights if np.count_nonzero(weights) == np.count_nonzero(row) else None

    def declared(self, points: np.ndarray) -> dict[str, np.ndarray]:
        """The variables that make the covariance."""
        return self.declaration.values(points)


def read_paired(model: frontends.ModelLike) -> PairedReading | None:
    """None if it has no correlation."""
    correlations = correlations_in(frontends.resolve(model)[0])
    if correlations and kind(correlations[0].owner.op) != "UniformRV":
        return PairedReading(model)
    # Such a variable has many other uses, which another refusal describes better.
    with contextlib.suppress(ValueError):
        if correlations:
            return PairedReading(model)
    return None


def _starting_point(model: pm.Model) -> dict[str, np.ndarray]:
    try:
        return model.initial_point(random_seed=0)
    except NotImplementedError:
        raise PairError(
            "PyMC finds no starting point for this model, as happens when an sd_dist is HalfFlat, "
            "and needs to be a proper prior."
        ) from None


def _require_smooth(model: pm.Model, given: tuple[Variable, ...]) -> None:
    terms = [x for x in (*model.basic_RVs, *model.potentials) if x not in given]
    reached = set(given)
    for node in toposort(terms, blockers=given):
        if reached.isdisjoint(node.inputs) or kind(node.op) in SHAPE_OPS:
            continue
        if is_random(node) and not set(node.outputs).isdisjoint(terms):
            # `Block` takes such data for a constant, unless they depend on its own variables.
            for rv in set(node.outputs).intersection(model.observed_RVs):
                if not is_observable(rv):
                    fault = f"has a {family_name(rv)} distribution, not a Normal one"
                    raise Obstacle(f"the response '{rv.name}' {fault}", term=rv)
            continue
        is_fixed_choice = node_kind(node) == "Switch" and node.inputs[0] not in reached
        if not (node_kind(node) in _SMOOTH or is_fixed_choice):
            raise Obstacle(
                f"{quoted(given)} passes through {node_kind(node) or node.op}, where a proof needs "
                "plain arithmetic"
            )
        reached.update(node.outputs)
    if culprits := reached.intersection(model.potentials):
        raise Obstacle(f"the Potential {quoted(culprits)} depends on {quoted(given)}")


def _require_one_noise(mixed: MixedModel, given: tuple[Variable, ...]) -> None:
    scales = mixed.scales
    has_one = len(scales) <= 1 and all(scale.is_plain for scale in scales)
    has_one = has_one and (mixed.noise_scale == (0 if scales else KNOWN)).all()
    if not (has_one and all(block.scale < 0 for block in mixed.effects)):
        raise Obstacle(
            f"beside {quoted(given)}, a proof takes one residual variance for all rows, or known "
            f"ones, and no other. This model has {', '.join(scale.name for scale in scales)}"
        )


def _not_a_covariance(given: tuple[Variable, ...]) -> Obstacle:
    return Obstacle(
        f"{quoted(given)} does something other than give each group's two effects their covariance"
    )
