"""`compare_models`: Bayes factors and model probabilities."""

from __future__ import annotations

import math
import warnings
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd
import pymc as pm
from pytensor.graph.basic import Variable

from pymc_exactbox._certificate import Certificate, record_of
from pymc_exactbox._compat import LKJ_IS_NORMALISED
from pymc_exactbox._estimate import Estimate, posterior_of
from pymc_exactbox._posterior import Posterior
from pymc_exactbox._routes import certify_or_estimate, require_reliable
from pymc_exactbox.certificate.interval import Interval
from pymc_exactbox.certificate.record import Origin
from pymc_exactbox.certificate.weights import share
from pymc_exactbox.recognition.frontends import ModelLike
from pymc_exactbox.recognition.graph.nodes import kind, quoted
from pymc_exactbox.recognition.source import SourceModel

Label = TypeVar("Label", bound=Hashable)

_NOT_NORMALISED = {"FlatRV", "HalfFlatRV", "ICARRV", "CARRV"}
_LKJ = {"LKJCorrRV", "_LKJCholeskyCovRV"}
_SERIES = {"RandomWalkRV", "AutoRegressiveRV"}


def compare_models(
    models: Mapping[Label, ModelLike | Certificate | Estimate], *, require_proof: bool = False
) -> pd.DataFrame:
    """Rank models of the same data by their evidence, with proved bounds where there are any.

    Parameters
    ----------
    models : dict
        ``{label: model}``, of PyMC models, Bambi models, certificates or estimates. A model is
        certified with the default `rtol`, or else estimated.
    require_proof : bool
        Refuse a model that cannot be certified, in place of estimating it.

    Returns
    -------
    DataFrame
        A row for each label, best first. `log_evidence`, `log_bayes_factor` (against the first
        row) and `probability` (if the models were equally likely beforehand) each have a column
        that ends in `_lower` and one in `_upper`. `proved` is False for an evidence that is
        estimated, to four standard errors each way. A Bayes factor or a probability that depends on
        one is an estimate too, and the table's heading then says so.

    Raises
    ------
    ValueError
        If the models observe different values, or an estimate is not reliable.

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
    records = {label: _evidence(label, model, require_proof) for label, model in models.items()}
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
        for note in filter(None, [*record.doubts, record.origin.stale_note()]):
            warnings.warn(f"{label!r}: {note}", stacklevel=2)

    if len({record.is_discrete for record in records.values()}) > 1:
        warnings.warn(
            "Some of these models give their data a probability, and others a density. A Bayes "
            "factor between the two means something only if the counts are large.",
            stacklevel=2,
        )

    evidence = {label: record.log_evidence for label, record in records.items()}
    order = sorted(evidence, key=lambda label: -_middle(evidence[label]))
    rows = []
    for label in order:
        own, others = evidence[label], [evidence[other] for other in order if other != label]
        factor = Interval(0, 0) if label == order[0] else own - evidence[order[0]]
        rows.append([*own, *factor, *_probability(own, others), records[label].proved])
    quantities = ("log_evidence", "log_bayes_factor", "probability")
    columns = [f"{quantity}_{end}" for quantity in quantities for end in ("lower", "upper")]
    table = pd.DataFrame(rows, pd.Index(order, tupleize_cols=False), [*columns, "proved"])
    return table if table["proved"].all() else table.rename_axis(columns="with an estimate")


class _Evidence(NamedTuple):
    """`source` is None for a certificate that has lost its model."""

    log_evidence: Interval
    proved: bool
    origin: Origin
    source: SourceModel | None
    doubts: list[str]

    @property
    def is_discrete(self) -> bool:
        responses = self.source.model.observed_RVs if self.source else []
        return any(not rv.type.dtype.startswith("float") for rv in responses)


def _evidence(
    label: Hashable, model: ModelLike | Certificate | Estimate, require_proof: bool
) -> _Evidence:
    try:
        answer = certify_or_estimate(model, require_proof, for_draws=False)
        if isinstance(answer, Estimate):
            return _estimated(answer)
    except (TypeError, ValueError) as error:
        error.add_note(f"This is about the model {label!r}.")
        raise
    record = record_of(answer)
    source = posterior.reading if (posterior := Posterior.behind(record)) else None
    return _Evidence(
        record.log_evidence, True, record.origin, source, record.origin.evidence_doubts
    )


def _estimated(answer: Estimate) -> _Evidence:
    posterior = posterior_of(answer)
    require_reliable(posterior)
    model, doubts = posterior.source.model, posterior.origin.evidence_doubts
    if loose := [*model.potentials, *filter(_is_not_normalised, model.basic_RVs)]:
        doubts.append(
            f"Bayes factors from this evidence mean nothing: the density of {quoted(loose)} is "
            "flat or not normalised."
        )
    if cut := [rv for rv in model.free_RVs if _is_cut(rv, model.rvs_to_transforms[rv])]:
        doubts.append(
            f"Bayes factors from this evidence mean nothing: the transform of {quoted(cut)} cuts "
            "its prior, which is then not normalised."
        )
    if why := posterior.origin.why_no_proof:
        doubts.append(f"Its evidence is estimated. {why}")
    if not math.isfinite(posterior.log_evidence.error):
        doubts.append("The error of its estimated evidence is unknown, so its rank may be wrong.")
    return _Evidence(answer.log_evidence, False, posterior.origin, posterior.source, doubts)


def _is_not_normalised(rv: Variable) -> bool:
    """A time series holds the distribution of its start among its inputs."""
    parts = [rv, *rv.owner.inputs] if kind(rv.owner.op) in _SERIES else [rv]
    loose = _NOT_NORMALISED | (set() if LKJ_IS_NORMALISED else _LKJ)
    return any(x.owner and kind(x.owner.op) in loose for x in parts)


def _is_cut(rv: Variable, transform: Any) -> bool:
    """Whether some draws from the prior lie where the sampler's transform cannot reach."""
    if transform is None:
        return False
    try:
        with warnings.catch_warnings(action="ignore"):
            moved = transform.forward(rv, *rv.owner.inputs)
            return bool(np.isnan(pm.draw(moved, 100, random_seed=0, mode="FAST_COMPILE")).any())
    except (NotImplementedError, ValueError, ArithmeticError):
        # A flat prior has no draws, and those of a very vague one overflow.
        return False


def _middle(interval: Interval) -> float:
    middle = getattr(interval, "value", interval.lower / 2 + interval.upper / 2)
    return -math.inf if math.isnan(middle) else middle


def _difference(a: _Evidence, b: _Evidence) -> str:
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


def _observed(record: _Evidence) -> np.ndarray | None:
    if record.source is None:
        return None
    return np.concatenate([np.ravel(values) for values in record.source.observed.values()])


def _probability(own: Interval, others: list[Interval]) -> Interval:
    ratios = np.reshape([tuple(other - own) for other in others], (-1, 2))
    # Against a rival beyond the range of doubles, the probability is from zero to nearly zero.
    with np.errstate(over="ignore"):
        least, most = np.exp(np.minimum(ratios[:, 0], 600.0)).sum(), np.exp(ratios[:, 1]).sum()
    lower, upper = share((np.ones(()), np.ones(())), (least, most))
    return Interval(float(lower), float(upper))
