"""Read a whole model as a `ShapedModel`."""

from __future__ import annotations

import contextlib
import math
import warnings
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable
from scipy import sparse

from pymc_exactbox.model import FLAT
from pymc_exactbox.model.shapes import (
    MAX_AXES,
    Kernel,
    ShapedModel,
    ShapeFamily,
    ShapeScale,
    Spectrum,
)
from pymc_exactbox.recognition import frontends
from pymc_exactbox.recognition.algebra import forms, matrices, powers
from pymc_exactbox.recognition.algebra.covariance import Diagonal
from pymc_exactbox.recognition.algebra.forms import REST, Form, Innovations, Monomial
from pymc_exactbox.recognition.blocks.axes import AxisLayout
from pymc_exactbox.recognition.blocks.whole import whole_block
from pymc_exactbox.recognition.graph.nodes import node_kind, upstream
from pymc_exactbox.recognition.graph.refusals import Obstacle, Unreadable
from pymc_exactbox.recognition.shapes.block import FAMILY, SHAPE, ShapeBlock, has_base, shape_scale
from pymc_exactbox.recognition.shapes.families import find_family
from pymc_exactbox.recognition.whole_draws import WholeDraws

_MOST_ELEMENTS = 2
_AGREEMENT = 1e-12


class ShapedReading(WholeDraws):
    """A PyMC model as a `ShapedModel` with the same integral.

    The other elements of the shape's variable are ``beside[0] + beside[1] * effects``. `effects`
    names the variables that are not plain coefficients.
    """

    def __init__(self, given: frontends.ModelLike, rv: Variable) -> None:
        super().__init__(*frontends.resolve(given))
        is_log = _is_exponentiated(self.model, rv)
        scale = shape_scale(self.model, rv, is_log)
        if (size := math.prod(position + 1 for position in scale.index)) > _MOST_ELEMENTS:
            raise Unreadable("many elements")
        stand_in = find_family(self.model, rv, is_log, scale.is_linear) if size == 1 else None
        block = ShapeBlock(self.model, scale, stand_in)
        arrays = _Arrays(block)
        if isinstance(family := block.family, Spectrum):
            factors = np.random.default_rng(0).uniform(1, 4, len(family))
            other = _Arrays(ShapeBlock(self.model, scale, stand_in, factors))
            family = family.of(arrays.factors_in(other, factors))
        elif family is not None:
            arrays.require_whole(family, scale)
        self.shaped = arrays.model(family)
        self._places, self.forms = (
            arrays.places,
            {x.name: block.read.values[x] for x in block.variables},
        )
        self.effects = arrays.effects | {x.variable.name for x in block.latents.spent}
        spread = [
            matrices.dense(x).diagonal() for (source, _), x in block.beside.terms.items() if source
        ]
        self.beside = block.beside.column()[:, 0], np.concatenate([np.zeros(0), *spread])
        for caution in block.latents.cautions:
            warnings.warn(caution, UserWarning, stacklevel=5)
        reasons = "; ".join(dict.fromkeys(block.notes))
        doubt = [f"Bayes factors from this evidence mean nothing: {reasons}."] if reasons else []
        self.notes = (*doubt, *block.latents.cautions)

    def weights_of(self, source: object, row: np.ndarray) -> np.ndarray | None:
        places, weights = self._places.get(source), np.zeros(len(self.shaped.owners))
        if places is None or (places[row != 0] < 0).any():
            return None
        weights[places[row != 0]] = row[row != 0]
        return weights

    def declared(
        self, points: np.ndarray, beside: np.ndarray | None = None
    ) -> dict[str, np.ndarray]:
        """The variables that the axes are elements of. `beside` are standardised effects."""
        scales, found = self.shaped.scales, {}
        for name in dict.fromkeys(scale.variable for scale in scales):
            own = [k for k, scale in enumerate(scales) if scale.variable == name]
            columns = [scales[k].declared(points[:, k]) for k in own]
            if own[-1] == len(scales) - 1 and self.shaped.n_beside:
                effects = np.zeros((len(points), 1)) if beside is None else beside
                columns = [*(self.beside[0] + self.beside[1] * effects).T, *columns]
            shape = tuple(position + 1 for position in scales[own[-1]].index)
            found[name] = np.column_stack(columns).reshape(len(points), *shape)
        return found


def read_shaped(given: frontends.ModelLike) -> ShapedReading | None:
    """With the first variable that stands in the way of a mixed model, and will do as the shape."""
    for rv in _suspects(frontends.resolve(given)[0]):
        with contextlib.suppress(Obstacle, Unreadable, ValueError, np.linalg.LinAlgError):
            return ShapedReading(given, rv)
    return None


def _suspects(model: pm.Model) -> Iterator[Variable]:
    try:
        whole_block(model)
    except Obstacle as obstacle:
        blamed = frozenset().union(*obstacle.ways_out) if not obstacle.is_response else ()
        yield from sorted((x for x in model.free_RVs if x in blamed), key=lambda x: x.type.ndim)


def _is_exponentiated(model: pm.Model, rv: Variable) -> bool:
    """Whether the density uses it only as ``exp(rv)``, and it may be negative."""
    stops = set(model.basic_RVs)
    roots = [*(x for term in stops for x in term.owner.inputs), *model.potentials]
    users = [x.owner for x in upstream(roots, stops) if x.owner and rv in x.owner.inputs]
    return bool(users) and all(node_kind(node) == "Exp" for node in users)


class _Arrays:
    """A block's rows, with a set of columns for each source, and one for each part of the noise."""

    def __init__(self, block: ShapeBlock) -> None:
        self._block, rows, declared = block, block.rows, block.scales.declared
        if not block.observations.rows or len(declared) >= MAX_AXES:
            raise Unreadable("no data, or too many variances")
        self._log_mass = forms.add(Form(()), *block.log_masses)
        logs = powers.log_coefficients(self._log_mass)
        if any(x.parent or x.is_hidden or x.above is not None for x in declared) or any(
            base >= FAMILY for base in logs
        ):
            raise Unreadable("priors that depend on each other")
        misfit = Form((0,))
        for part in rows:
            noises = [self._noise(part.variable, noise) for noise in part.noise]
            misfit = forms.concatenate(misfit, forms.add(part.misfit, *noises), 0)
        self._size, self._response = misfit.size, np.zeros((2, misfit.size))
        # By source: its variance without the symbols, and its design and the slope of that.
        self._columns: dict[tuple[Innovations, Monomial, bool], list[sparse.csc_array]] = {}
        for source, _ in block.beside.terms:
            if isinstance(source, Innovations):
                self._entry(source, (), False)
        for (source, monomial), matrix in misfit.terms.items():
            self._add(source, monomial, matrix)
        self._require_apart()
        variances = {rest: source.variable for source, rest, _ in self._columns}
        self._axes = AxisLayout(declared, variances, may_join=False)
        self._scales = (*self._axes.scales(logs), block.scale)
        self.effects = {
            source.variable.name
            for (source, variance, is_family), (_, slope) in self._columns.items()
            if variance or is_family or (slope.nnz and (source.flat or source.size > 10))
        }
        # The column of each effect whose variance is known or flat, or -1.
        self.places: dict[object, np.ndarray] = {}
        self._n_beside = block.beside.size
        if block.family is not None and has_base(misfit, SHAPE):
            raise Unreadable("a second use of the shape")

    def _noise(self, variable: Variable, noise: Diagonal) -> Form:
        factor, monomial = noise.factor(), forms.monomial_power(noise.monomial, 0.5)
        return Form(
            (factor.shape[0],), [((Innovations(variable, factor.shape[1]), monomial), factor)]
        )

    def _entry(
        self, source: Innovations, variance: Monomial, is_family: bool
    ) -> list[sparse.csc_array]:
        empty = sparse.csc_array((self._size, source.size))
        return self._columns.setdefault((source, variance, is_family), [empty, empty])

    def _add(self, source: object, monomial: Monomial, matrix: np.ndarray) -> None:
        own = tuple(pair for pair in monomial if pair[0] % REST in (SHAPE, FAMILY))
        rest = tuple(pair for pair in monomial if pair not in own)
        is_slope, is_family = own == self._block.symbol, own == ((FAMILY, 0.5),)
        if (own and not (is_slope or is_family)) or any(base >= REST for base, _ in rest):
            raise Unreadable("a shape that does not enter linearly")
        if source is None and not (rest or is_family):
            self._response[int(is_slope)] -= matrix[:, 0]
        elif isinstance(source, Innovations) and not (source.flat and (rest or is_family)):
            entry = self._entry(source, forms.monomial_power(rest, 2.0), is_family)
            entry[is_slope] = sparse.csc_array(matrix)
        else:
            raise Unreadable("a mean that depends on a scale")

    def _require_apart(self) -> None:
        """Each effect has one variance, and those behind a kernel's root have no other use."""
        counts: dict[Innovations, np.ndarray] = {}
        for (source, _, _), (level, slope) in self._columns.items():
            counts[source] = counts.get(source, 0) + (abs(level) + abs(slope)).sum(axis=0).astype(
                bool
            )
        spent = self._block.latents.spent
        if any(x.max(initial=0) > 1 for x in counts.values()) or len(
            set(spent) - set(counts)
        ) < len(spent):
            raise Unreadable("an effect with two uses")
        flats = [x for x in self._block.latents.innovations if x.flat]
        if not all(x in counts and counts[x].all() for x in flats):
            raise Unreadable("a flat coefficient that reaches no data")

    def _family_columns(self) -> list[tuple[Innovations, Monomial, bool]]:
        keys = [key for key in self._columns if key[2]]
        if len({rest for _, rest, _ in keys}) != 1:
            raise Unreadable("a family with several variances")
        return keys

    def _family_design(self) -> np.ndarray:
        return sparse.hstack([self._columns[key][0] for key in self._family_columns()]).toarray()

    def require_whole(self, family: ShapeFamily, scale: ShapeScale) -> None:
        """Then its effects are in the family's own order."""
        if [source.size for source, _, _ in self._family_columns()] != [len(family)]:
            raise Unreadable("several sets of effects with one kernel")
        if not family.is_sound(scale):
            raise Unreadable("an alpha that can lie beyond -1 or 1")

    def factors_in(self, other: _Arrays, factors: np.ndarray) -> np.ndarray:
        """Which element of the spectrum each column has, from a reading with other factors."""
        ours, theirs = self._family_design(), other._family_design()
        plain = [x.model(None) for x in (self, other)]
        if ours.shape != theirs.shape or plain[0].design.shape != plain[1].design.shape:
            raise Unreadable("a mixture of the spectrum's elements")
        with np.errstate(invalid="ignore"):
            ratios = np.nan_to_num((theirs**2).sum(axis=0) / (ours**2).sum(axis=0))
        chosen = np.abs(ratios[:, None] - factors).argmin(axis=1)
        if not (
            np.allclose(theirs, ours * np.sqrt(factors[chosen]), _AGREEMENT, 0.0)
            and (plain[0].design != plain[1].design).nnz == 0
            and np.array_equal(plain[0].response, plain[1].response)
            and plain[0].scales == plain[1].scales
            and np.array_equal(plain[0].owners, plain[1].owners)
            and plain[0].log_constant == plain[1].log_constant
        ):
            raise Unreadable("a mixture of the spectrum's elements")
        return chosen

    def model(self, family: ShapeFamily | None) -> ShapedModel:
        """Without a family, its columns are left out."""
        blocks: list[tuple[sparse.csc_array, sparse.csc_array]] = []
        owners: list[int] = []
        for (source, variance, is_family), (level, slope) in self._columns.items():
            if not is_family:
                is_kept = (abs(level) + abs(slope)).sum(axis=0) > 0
                is_kept[: self._n_beside * (not blocks)] = True
                if not variance:
                    self.places[source] = np.where(is_kept, len(owners) + is_kept.cumsum() - 1, -1)
                blocks.append((level[:, is_kept], slope[:, is_kept]))
                owners += [FLAT if source.flat else self._axes.axis_of(variance)] * int(
                    is_kept.sum()
                )
        if family is not None:
            design, family = _merged(self._family_design(), family)
            blocks.append((sparse.csc_array(design), sparse.csc_array(design.shape)))
            owners += [self._axes.axis_of(self._family_columns()[0][1])] * len(family)
        if not blocks:
            raise Unreadable("no noise")
        level, slope = (sparse.hstack(side, format="csc") for side in zip(*blocks, strict=True))
        for matrix in (level, slope):
            matrix.eliminate_zeros()
        if self._block.family is None and not (slope.nnz or self._response[1].any()):
            raise Unreadable("a shape that reaches no data")
        constant = float(self._log_mass.column().item())
        arrays = self._response[0], self._response[1], level, slope, np.array(owners)
        return ShapedModel(*arrays, family, self._scales, constant, self._n_beside)


def _merged(design: np.ndarray, family: ShapeFamily) -> tuple[np.ndarray, ShapeFamily]:
    """Without the effects that reach no data, with each point once, and the largest first."""
    used = np.flatnonzero(design.any(axis=0))
    design, family = design[:, used], family.of(used)
    if isinstance(family, Kernel):
        _, first, labels = np.unique(family.points + 0.0, True, True, axis=0)
        order = np.argsort(first)
        merged = design @ np.eye(len(first))[labels.ravel()][:, order]
        return merged, replace(family, points=family.points[first[order]])
    keys = family.frequencies if isinstance(family, Spectrum) else -np.abs(family.eigenvalues)
    order = np.argsort(keys, kind="stable")
    return design[:, order], family.of(order)
