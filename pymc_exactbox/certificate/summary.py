"""The table of `Certificate.summary`, from proved quantiles and exact draws."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from pymc_exactbox.bounds.pairs.target import PairTarget
from pymc_exactbox.bounds.posterior import prior_rate, tail_rates
from pymc_exactbox.bounds.shapes.target import ShapeTarget
from pymc_exactbox.certificate.declared import quantile
from pymc_exactbox.certificate.record import Record
from pymc_exactbox.model import LogPrior
from pymc_exactbox.model.parameters import declared_names, declared_values, draw_signs, shown
from pymc_exactbox.model.scales import Coupling, Link, couplings_of

_PROVED, _DRAWN = "proved", "exact draws"
# A tail that falls more slowly than this, per unit of log variance, counts as level.
_LEVEL = 1e-9


def draw_scales(
    record: Record, names: Sequence[str] | None, draws: int, rng: np.random.Generator
) -> dict[str, np.ndarray]:
    """Exact draws of the named scales, which are all that a record has without its model."""
    variables = list(dict.fromkeys(scale.source.variable for scale in shown(record.scales)))
    names = variables if names is None else names
    if unknown := [name for name in names if name not in variables]:
        raise ValueError(
            f"var_names has {unknown}, but without its model a certificate has only {variables}. "
            "Certify the model for the rest."
        )
    points = record.draw(draws, rng)
    return chosen_scales(record, names, points, draw_signs(record.scales, draws, rng))


def chosen_scales(
    record: Record, names: Sequence[str], points: np.ndarray, signs: np.ndarray
) -> dict[str, np.ndarray]:
    """The declared values of the elements of these variables."""
    values = declared_values(record.scales, points, signs)
    sources = (scale.source for scale in shown(record.scales))
    return {source.name: values[source.name] for source in sources if source.variable in names}


def summarise(
    record: Record, drawn: Mapping[str, np.ndarray], shares: Sequence[float]
) -> pd.DataFrame:
    """A row for each array of draws. Those named for a scale get its proved quantiles."""
    rows, names = [], declared_names(record.scales)
    for name, values in drawn.items():
        with np.errstate(over="ignore", invalid="ignore"):
            mean, sd = values.mean(), values.std(ddof=1)
        if name not in names:
            rows.append([mean, sd, *np.quantile(values, shares), math.nan, _DRAWN, _DRAWN])
            continue
        axis = names.index(name)
        no_mean = math.nan if record.scales[axis].is_signed else math.inf
        mean = mean if _has_moment(record, axis, 1) else no_mean
        sd = sd if _has_moment(record, axis, 2) else math.inf
        bounds = [quantile(record, axis, q) for q in shares]
        middles = [lower / 2 + upper / 2 for lower, upper in bounds]
        errors = [
            max(map(abs, bound - middle))
            for bound, middle in zip(bounds, middles, strict=True)
            if bound.lower < bound.upper
        ]
        rows.append([mean, sd, *middles, max(errors, default=0.0), _DRAWN, _PROVED])
    labels = [f"{100 * q:.10g}%" for q in shares]
    columns = ["mean", "sd", *labels, "quantile_error", "moments_from", "quantiles_from"]
    return pd.DataFrame(rows, index=list(drawn), columns=columns)


def _has_moment(record: Record, axis: int, order: int) -> bool:
    """Whether the posterior times this power of the declared value has a finite mass."""
    record, axis = record.part_with(axis)
    scale, priors = record.scales[axis], list(record.target.priors)
    couplings, parameter = couplings_of(record.scales), scale.parameter
    if scale.is_log or (parameter and parameter.link in (Link.LOG, Link.SHARE)):
        return True
    if parameter and not scale.is_signed:
        couplings += (Coupling(LogPrior(slope=order), parameter.of),)
    else:
        priors[axis] += LogPrior(slope=order * scale.power)
    if isinstance(record.target, PairTarget | ShapeTarget):
        return prior_rate(priors[axis], 1) - record.target.rank(axis) / 2 <= -_LEVEL
    tails = tail_rates(replace(record.target, priors=tuple(priors)), couplings=couplings)
    return all(rate <= -_LEVEL for _, _, rate in tails)
