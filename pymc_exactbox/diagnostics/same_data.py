"""Check that a trace and a model come from the same data."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pymc_exactbox.certificate.record import data_digest
from pymc_exactbox.diagnostics.traces import TraceLike, find_group


def require_same_data(
    trace: TraceLike, digests: Mapping[str, str], var_names: Mapping[str, str]
) -> list[str]:
    """Raise if data of one name differ. Return a sentence for each doubt that remains."""
    observed = _numeric(find_group(trace, "observed_data"))
    recorded = _numeric(find_group(trace, "constant_data")) | observed
    in_trace = {name: var_names.get(name, name) for name in digests}
    shared = {name: alias for name, alias in in_trace.items() if alias in recorded}
    unequal = [name for name in shared if digests[name] not in _digests(recorded[shared[name]])]
    if changed := [name for name in unequal if not _is_rounded(recorded[shared[name]])]:
        raise ValueError(
            f"The data in {', '.join(map(repr, changed))} differ between the trace and the "
            "model, so they describe different posteriors. Give the model the data that it was "
            "sampled with (pm.set_data puts them back), or sample again."
        )
    doubts = []
    if unequal:
        doubts.append(
            f"The trace holds {', '.join(map(repr, unequal))} in single precision, and the values "
            "differ a little from the model's. The audit takes them for the same data."
        )
    strangers = [name for name in observed if name not in shared.values()]
    if digests and strangers and len(strangers) == len(observed):
        found = set().union(*(_digests(observed[name]) for name in strangers))
        if found.isdisjoint(digests.values()):
            doubts.append(
                f"The trace's observed data ({', '.join(strangers)}) match none of the "
                f"model's ({', '.join(digests)}) in name or in value. The audit means something "
                "only if both describe the same posterior."
            )
    return doubts


def changed_containers(trace: TraceLike, model: Any, var_names: Mapping[str, str]) -> list[str]:
    """The model's `pm.Data` that now hold other values than the trace records."""
    recorded, changed = _numeric(find_group(trace, "constant_data")), []
    for container in model.data_vars:
        then = recorded.get(var_names.get(container.name, container.name))
        now = container.get_value(borrow=True)
        if then is None or not isinstance(now, np.ndarray):
            continue
        rtol = 1e-6 if _is_rounded(then) else 0.0
        if now.size != then.size or not np.allclose(now.ravel(), then.ravel(), rtol, 0, True):
            changed.append(container.name)
    return changed


def explain_new_data(
    error: Exception, trace: TraceLike, model: Any, var_names: Mapping[str, str]
) -> None:
    """Raise a plainer error, if `pm.set_data` is why a model could not be read."""
    cure = (
        "Put back the data that it was sampled with, or audit against a certificate made before "
        "the change."
    )
    if changed := changed_containers(trace, model, var_names):
        raise ValueError(
            f"The data in {', '.join(map(repr, changed))} differ between the trace and the model, "
            f"as they do after pm.set_data for prediction. {cure}"
        ) from None
    if model.data_vars and any(word in str(error) for word in ("shape", "broadcast")):
        raise ValueError(
            "The model's data do not fit together, as happens after pm.set_data for prediction "
            f"({error}). {cure}"
        ) from None


def _numeric(group: Mapping[str, Any]) -> dict[str, np.ndarray]:
    arrays = {str(name): np.asarray(group[name]) for name in group}
    return {name: values for name, values in arrays.items() if values.dtype.kind in "biuf"}


def _is_rounded(values: np.ndarray) -> bool:
    return values.dtype.kind == "f" and values.dtype.itemsize < 8


def _digests(values: np.ndarray) -> set[str]:
    """Short decimals, such as 0.1, survive single precision as text, so try that reading too."""
    readings = [values, values.astype(str).astype(float)] if _is_rounded(values) else [values]
    return set(map(data_digest, readings))
