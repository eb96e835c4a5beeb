"""Sampling weights at each level of a nested model (Bailey and others, the WeMix paper)."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from pymc_exactbox.likelihood.core.effects import RandomTerm
from pymc_exactbox.likelihood.messages import listed


@dataclass(frozen=True, eq=False)
class SurveyWeights:
    """Unconditional weights of the rows and of the effects, and the top-level group of each."""

    names: list[str]
    top_group: str
    of_rows: np.ndarray
    of_effects: np.ndarray
    cluster_of_row: np.ndarray
    cluster_of_effect: np.ndarray


def survey_weights(
    columns: Sequence[tuple[str, np.ndarray]], terms: Sequence[RandomTerm], *, are_conditional: bool
) -> SurveyWeights:
    """`columns` and `terms` both run from the innermost level outwards."""
    levels: Mapping[str, RandomTerm] = {term.group: term for term in terms}
    groups = list(levels.values())
    if not groups:
        raise ValueError("survey weights need a random term, such as (1 | school)")
    for inner, outer in pairwise(groups):
        if _varying_level(outer.codes, inner) is not None:
            raise ValueError(
                f"survey weights need nested groups, but {inner.group} and {outer.group} are "
                f"crossed. If the labels of one restart within the other, write "
                f"(1 | {outer.group}/{inner.group})."
            )
    if len(columns) != len(groups) + 1:
        raise ValueError(
            f"survey_weights needs {len(groups) + 1} columns, one for the rows and then one for "
            f"each of {listed(levels)}, but has {len(columns)}"
        )
    for (name, values), group in zip(columns[1:], groups, strict=True):
        level = _varying_level(values, group)
        if level is not None:
            raise ValueError(
                f"survey weight {name!r} varies within {group.group} {level!r}, but must be "
                "constant inside its group. List the weights with level 1 (the rows) first."
            )
    weights = np.array([values for _, values in columns])
    if are_conditional:
        weights = np.cumprod(weights[::-1], axis=0)[::-1]
    by_group = dict(zip(levels, weights[1:], strict=True))
    top = groups[-1]
    return SurveyWeights(
        names=[name for name, _ in columns],
        top_group=top.group,
        of_rows=weights[0],
        of_effects=np.concatenate(
            [_per_level(by_group[t.group], t).repeat(t.width) for t in terms]
        ),
        cluster_of_row=top.codes,
        cluster_of_effect=np.concatenate([_per_level(top.codes, t).repeat(t.width) for t in terms]),
    )


def _per_level(values: np.ndarray, term: RandomTerm) -> np.ndarray:
    out = np.empty(len(term.levels), values.dtype)
    out[term.codes] = values
    return out


def _varying_level(values: np.ndarray, term: RandomTerm) -> str | None:
    differs = np.abs(_per_level(values, term)[term.codes] - values) > 1e-9 * np.abs(values)
    return str(term.levels[term.codes[differs.argmax()]]) if differs.any() else None
