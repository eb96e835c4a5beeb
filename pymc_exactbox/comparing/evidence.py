"""`compare_models`: proved Bayes factors and model probabilities."""

from __future__ import annotations

import math
import warnings
from collections.abc import Hashable, Mapping
from typing import TypeVar

import numpy as np
import pandas as pd

from pymc_exactbox._certificate import Certificate, record_of
from pymc_exactbox._certify import certify
from pymc_exactbox._posterior import Posterior
from pymc_exactbox.certificate.interval import Interval
from pymc_exactbox.certificate.record import Record
from pymc_exactbox.certificate.weights import share
from pymc_exactbox.recognition.frontends import ModelLike

Label = TypeVar("Label", bound=Hashable)


def compare_models(models: Mapping[Label, ModelLike | Certificate]) -> pd.DataFrame:
    """Rank models of the same data by their evidence, with proved bounds.

    Parameters
    ----------
    models : dict
        ``{label: model}``, of PyMC models, Bambi models or certificates. A model is certified with
        the default `rtol`; pass a certificate for narrower bounds.

    Returns
    -------
    DataFrame
        A row for each label, best first. `log_evidence`, `log_bayes_factor` (against the first
        row) and `probability` (if the models were equally likely beforehand) each have a column
        that ends in `_lower` and one in `_upper`. `proved` says that the bounds are proved.

    Raises
    ------
    ValueError
        If the models observe different values.

    Warns
    -----
    UserWarning
        If a model's priors are flat, not normalised, or scaled from the data by Bambi.

    Examples
    --------
    >>> import pymc as pm
    >>> import pymc_exactbox as xb
    >>> y, se = [0.1, 1.9, -0.7, 2.4], 0.5
    >>> with pm.Model() as common:
    ...     _ = pm.Normal("y", pm.Normal("mu"), se, observed=y)
    >>> with pm.Model() as varying:
    ...     theta = pm.Normal("theta", pm.Normal("mu"), pm.HalfNormal("tau"), shape=4)
    ...     _ = pm.Normal("y", theta, se, observed=y)
    >>> list(xb.compare_models({"common": common, "varying": varying}).index)
    ['varying', 'common']
    """
    if not isinstance(models, Mapping) or any(model is None for model in models.values()):
        raise TypeError("compare_models takes a dict of {label: model or certificate}")
    if not models:
        raise ValueError("compare_models needs at least one model")
    records = {label: _record(label, model) for label, model in models.items()}
    first = next(iter(records))
    for label, record in records.items():
        if not record.origin.digests:
            raise ValueError(
                f"{label!r} has no observed data, as with a LineForm, so its evidence cannot be "
                "compared with another's."
            )
        if difference := _difference(records[first], record):
            raise ValueError(
                f"{first!r} and {label!r} are models of different data, so they have no Bayes "
                f"factor. {difference}"
            )
    for label, record in records.items():
        for note in filter(None, [*record.origin.evidence_doubts, record.origin.stale_note()]):
            warnings.warn(f"{label!r}: {note}", stacklevel=2)

    evidence = {label: record.log_evidence for label, record in records.items()}
    order = sorted(evidence, key=lambda label: -np.nan_to_num(sum(evidence[label]), nan=-math.inf))
    rows = []
    for label in order:
        own, others = evidence[label], [evidence[other] for other in order if other != label]
        factor = Interval(0, 0) if label == order[0] else own - evidence[order[0]]
        rows.append([*own, *factor, *_probability(own, others), True])
    quantities = ("log_evidence", "log_bayes_factor", "probability")
    columns = [f"{quantity}_{end}" for quantity in quantities for end in ("lower", "upper")]
    return pd.DataFrame(rows, pd.Index(order, tupleize_cols=False), [*columns, "proved"])


def _record(label: Hashable, model: ModelLike | Certificate) -> Record:
    try:
        return record_of(model if isinstance(model, Certificate) else certify(model))
    except (TypeError, ValueError) as error:
        error.add_note(f"This is about the model {label!r}.")
        raise


def _difference(a: Record, b: Record) -> str:
    """How the observed values differ, if they do."""
    if sorted(a.origin.observed_digests) == sorted(b.origin.observed_digests):
        return ""
    x, y = _observed(a), _observed(b)
    if x is None or y is None:
        return (
            "Without its model a certificate has only a fingerprint of each observed variable, so "
            "these must hold the same values in the same order."
        )
    if len(x) != len(y):
        return f"One observes {len(x):,} values and the other {len(y):,}."
    if np.array_equal(x, y):
        return ""
    if np.array_equal(np.sort(x), np.sort(y)):
        return "The values are in another order. If the rows are the same, sort them alike."
    return (
        "The observed values differ. To compare a model of log(y) with one of y, write it as a "
        "LogNormal of y."
    )


def _observed(record: Record) -> np.ndarray | None:
    posterior = Posterior.behind(record)
    if posterior is None:
        return None
    return np.concatenate([np.ravel(values) for values in posterior.reading.observed.values()])


def _probability(own: Interval, others: list[Interval]) -> Interval:
    ratios = np.reshape([tuple(other - own) for other in others], (-1, 2))
    # Against a rival beyond the range of doubles, the probability is from zero to nearly zero.
    with np.errstate(over="ignore"):
        least, most = np.exp(np.minimum(ratios[:, 0], 600.0)).sum(), np.exp(ratios[:, 1]).sum()
    lower, upper = share((np.ones(()), np.ones(())), (least, most))
    return Interval(float(lower), float(upper))
