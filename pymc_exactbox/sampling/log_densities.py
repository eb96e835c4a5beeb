"""PyMC's own log densities at many draws: term by term, and their total `lp`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_exactbox._kinds import AnyPosterior
from pymc_exactbox._posterior import DrawBatch
from pymc_exactbox.recognition.deterministics import for_each_draw
from pymc_exactbox.recognition.graph.densities import log_density
from pymc_exactbox.recognition.graph.evaluation import Program
from pymc_exactbox.recognition.graph.nodes import kind
from pymc_exactbox.recognition.variables.transforms import without_order

_AGREEMENT, _AGREEMENT_SHARE = 1e-7, 1e-11
# About ten seconds of factorising a covariance for each draw.
_MOST_WORK = 1e11


def pointwise(
    model: pm.Model, variables: Sequence[Variable], values: Mapping[str, np.ndarray]
) -> dict[str, np.ndarray]:
    """Each variable's log density, with a row for each draw of the free variables."""
    terms = _at_draws(model, [log_density(model, rv) for rv in variables], values)
    return {rv.name: term for rv, term in zip(variables, terms, strict=True)}


def _at_draws(
    model: pm.Model, outputs: list[Variable], values: Mapping[str, np.ndarray]
) -> list[np.ndarray]:
    return for_each_draw(model, outputs, [values[rv.name] for rv in model.free_RVs])


class JointDensity:
    """`lp`: the model's logp with the Jacobians of its transforms, as a sampler records it.

    PyMC's graph would take longer than the draws did. The mixed model's own density is cheap, and
    differs by a linear function of the log variances, which is fitted and checked at a few draws.
    Where effects were drawn that PyMC's model lacks, the check fails and the graph is used.
    """

    def __init__(self, posterior: AnyPosterior) -> None:
        self._reading = posterior.reading
        self._points: list[np.ndarray] = []
        self._densities: list[np.ndarray] = []

    def add(self, batch: DrawBatch) -> None:
        self._points.append(batch.log_variances)
        self._densities.append(batch.log_density)

    def lp(self, values: Mapping[str, np.ndarray]) -> np.ndarray | None:
        """At all the draws that were added. None if that would take too long."""
        model, observed = self._reading.model, self._reading.observed
        if not values:
            return None
        x, ours = np.concatenate(self._points), np.concatenate(self._densities)

        def logp(draw: int) -> float:
            try:
                return self._reading.logp((), {name: v[draw] for name, v in values.items()})[0]
            except ValueError:
                return np.nan

        few = min(x.shape[1] + 3, len(x))
        theirs, basis = np.array([logp(i) for i in range(few)]), np.c_[np.ones(len(x)), x - x[0]]
        if few == len(x):
            return theirs + _log_jacobian(model, values)
        if np.isfinite(theirs - ours[:few]).all():
            ours += basis @ np.linalg.lstsq(basis[:few], theirs - ours[:few], rcond=None)[0]
            if np.allclose(ours[:few], theirs, rtol=_AGREEMENT_SHARE, atol=_AGREEMENT):
                return ours + _log_jacobian(model, values)

        first = observed | {name: drawn[0] for name, drawn in values.items()}
        vectors = [first[rv.name] for rv in model.basic_RVs if kind(rv.owner.op) == "MvNormalRV"]
        if len(x) * sum(v.size * v.shape[-1] ** 2 for v in vectors) > _MOST_WORK:
            return None
        terms = [log_density(model, term) for term in (*model.basic_RVs, *model.potentials)]
        try:
            (total,) = _at_draws(model, [pt.add(*(term.sum() for term in terms))], values)
        except (ValueError, np.linalg.LinAlgError):  # PyMC's graph rejects some extreme draw.
            total = np.array([logp(i) for i in range(len(x))])
        return total + _log_jacobian(model, values)


def _log_jacobian(model: pm.Model, values: Mapping[str, np.ndarray]) -> np.ndarray | float:
    total: np.ndarray | float = 0.0
    for rv in model.free_RVs:
        transform, drawn = model.rvs_to_transforms[rv], values[rv.name]
        if transform is None or kind(transform) == "ZeroSumTransform":
            continue
        if kind(transform) == "LogTransform":
            terms = np.log(drawn)
        elif without_order(transform)[0] or not set(model.free_RVs).isdisjoint(
            ancestors(rv.owner.inputs)
        ):
            inputs = rv.owner.inputs
            jacobian = transform.log_jac_det(transform.forward(rv, *inputs), *inputs)
            (terms,) = _at_draws(model, [jacobian], values)
        else:  # It acts element by element.
            value, inputs = pt.tensor(shape=(None,) * drawn.ndim, dtype="float64"), rv.owner.inputs
            jacobian = transform.log_jac_det(transform.forward(value, *inputs), *inputs)
            (terms,) = Program([value], [jacobian])(drawn)
        total = total + terms.reshape(len(drawn), -1).sum(axis=1)
    return total
