"""The keywords of `pm.sample`: which `sample` honours, which do not matter, and the rest."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import pymc as pm
from pytensor.graph.basic import Variable

# They tune, start, compile or watch a Markov chain, or share it among cores.
_WITHOUT_EFFECT = {
    *("tune", "discard_tuned_samples", "init", "n_init", "initvals", "jitter_max_retries"),
    *("nuts", "nuts_sampler", "nuts_sampler_kwargs", "target_accept", "step_scale", "Emax"),
    *("max_treedepth", "early_max_treedepth", "adapt_step_size"),
    *("cores", "blas_cores", "mp_ctx", "chain_method", "backend", "compile_kwargs"),
    *("compute_convergence_checks", "keep_warning_stat", "progressbar_theme", "quiet"),
}
_IMPOSSIBLE = {
    "step": "it uses no step method. Leave that out, or give it to pm.sample",
    "trace": "it keeps the draws in memory. Save the result instead",
    "callback": "it makes its draws many at a time",
}


def check_keywords(keywords: Mapping[str, Any]) -> None:
    for name, value in keywords.items():
        if name in _IMPOSSIBLE and value is not None:
            raise TypeError(f"sample() cannot honour {name!r}: {_IMPOSSIBLE[name]}.")
        if name not in _IMPOSSIBLE and name not in _WITHOUT_EFFECT:
            raise TypeError(f"sample() got an unexpected keyword argument {name!r}")


class TraceOptions(NamedTuple):
    """What `idata_kwargs` asks for. `densities` has the variables of each further group."""

    densities: dict[str, list[Variable]]
    coords: Mapping[str, Any]
    dims: Mapping[str, Any]

    @classmethod
    def of(cls, model: pm.Model, idata_kwargs: Mapping[str, Any] | None) -> TraceOptions:
        left, densities = dict(idata_kwargs or {}), {}
        for group, rvs in {
            "log_likelihood": model.observed_RVs,
            "log_prior": model.free_RVs,
        }.items():
            asked, known = left.pop(group, None) or [], [rv.name for rv in rvs]
            asked = known if asked is True else [asked] if isinstance(asked, str) else list(asked)
            if not set(asked) <= set(known):
                raise ValueError(f"idata_kwargs asks for the {group} of {asked}; it has {known}")
            if asked:
                densities[group] = [rv for rv in rvs if rv.name in asked]
        coords, dims = left.pop("coords", None) or {}, left.pop("dims", None) or {}
        left.pop("save_warmup", None)  # There is no warm-up to save.
        if not left.get("include_transformed"):
            left.pop("include_transformed", None)
        if left:
            raise TypeError(
                f"sample() cannot honour {list(left)} in idata_kwargs. It takes log_likelihood, "
                "log_prior, coords and dims."
            )
        return cls(densities, coords, dims)
