"""Why a model has no estimate, in its author's terms."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import pymc as pm
from pytensor.graph.basic import Variable
from pytensor.tensor.type import TensorType

from pymc_exactbox.model import UnsupportedModelError
from pymc_exactbox.recognition.graph.nodes import family_name, kind, quoted
from pymc_exactbox.recognition.latent.counts import is_count

MOST_HYPERPARAMETERS = 40
# More than this are a second set of effects, and no longer a few coefficients.
_FEW = 15
# Their log density is quadratic in their location.
_GAUSSIAN = {
    "NormalRV", "LogNormalRV", "LogitNormalRV", "MvNormalRV", "PrecisionMvNormalRV", "CARRV",
    "ICARRV", "MatrixNormalRV", "KroneckerNormalRV", "ZeroSumNormalRV", "RandomWalkRV",
    "AutoRegressiveRV", "PartialObservedRV",
}  # fmt: skip


def refusal(obstacles: Sequence[str]) -> UnsupportedModelError:
    listed = "".join(f"\n- {obstacle}" for obstacle in obstacles)
    return UnsupportedModelError(
        f"This model cannot be estimated:{listed}\nAn estimate needs Normal effects that "
        f"enter linearly, at most {MOST_HYPERPARAMETERS} other unknown numbers, and a Normal, "
        "Bernoulli, binomial, Poisson or negative binomial response."
    )


def refuse(obstacles: Sequence[str]) -> None:
    if obstacles:
        raise refusal(obstacles)


def is_known_response(rv: Variable) -> bool:
    return is_count(rv) or kind(rv.owner.op) in _GAUSSIAN


def of_whole_model(model: pm.Model) -> list[str]:
    """Those that stop it being read at all."""
    if not all(isinstance(rv.type, TensorType) for rv in model.basic_RVs):
        return ["It is written with pymc.dims. Use the distributions of pymc itself."]
    return [
        f"'{rv.name.removesuffix('_unobserved')}' has counts that are missing. Drop those rows."
        for rv in model.free_RVs
        if rv.name.endswith("_unobserved") and is_count(rv)
    ]


def of_density(term: Variable) -> str:
    return f"The density of '{term.name}' cannot be had apart from those of other variables."


def of_families(model: pm.Model) -> list[str]:
    found = [] if model.free_RVs else ["It has no unknown variable."]
    for rv in model.free_RVs:
        if not rv.type.dtype.startswith("float"):
            found.append(f"'{rv.name}' is an unknown that is discrete ({family_name(rv)}).")
        if kind(model.rvs_to_transforms[rv]) == "CircularTransform":
            found.append(f"'{rv.name}' is an angle, whose values wrap around.")
    for rv in model.observed_RVs:
        if not is_known_response(rv):
            found.append(f"The response '{rv.name}' has a {family_name(rv)} distribution.")
    return found


def of_hyperparameters(
    held: Mapping[Variable, str], sizes: Mapping[Variable, int], n_other_effects: int
) -> list[str]:
    total, largest = sum(sizes.values()), sorted(held, key=sizes.__getitem__, reverse=True)
    named = [rv for rv in largest if sizes[rv] > _FEW and held[rv].startswith("multiplies")]
    named += largest[:1] if n_other_effects > _FEW else []
    closing = []
    if total > MOST_HYPERPARAMETERS:
        named = [rv for rv in largest if sizes[rv] > 5] or largest
        closing = [f"In all, {total:,} unknown numbers are not Normal effects that enter linearly."]
    counts = {rv: f", of {sizes[rv]:,} numbers," if sizes[rv] > 1 else "" for rv in named}
    return [*(f"'{rv.name}'{counts[rv]} {held[rv]}." for rv in named), *closing]


def of_stray_draw(term: Variable) -> str:
    return f"'{term.name}' depends on a random draw that is not a variable of the model."


def of_curvature(rv: Variable, term: Variable) -> str:
    if rv is term:
        return f"has a {family_name(rv)} prior"
    return (
        f"enters '{term.name}' other than through a linear predictor and a usual link (as with a "
        "clip, a softplus, a constant added to a rate, a scan, or a likelihood in a Potential)"
    )


def of_product(others: Sequence[Variable]) -> str:
    return f"multiplies {quoted(others)}" if others else "multiplies itself"
