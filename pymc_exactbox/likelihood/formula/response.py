"""Reads and checks the response of each family."""

from typing import NamedTuple

import numpy as np

from pymc_exactbox.likelihood.formula.evaluation import Evaluator
from pymc_exactbox.likelihood.formula.labels import Labels
from pymc_exactbox.likelihood.formula.slips import check_labels
from pymc_exactbox.likelihood.formula.syntax import Node, label
from pymc_exactbox.likelihood.messages import listed


class Response(NamedTuple):
    values: np.ndarray
    weights: np.ndarray
    trials: np.ndarray | None = None


def read_response(node: Node, evaluator: Evaluator, family: str, weights: np.ndarray) -> Response:
    name, value = label(node), evaluator.variable(node)
    if isinstance(value, Labels):
        if family != "binomial":
            value = evaluator.numbers(node)
        elif len(value.levels) == 2:
            check_labels(value, is_group=False)
            value = value.codes
        else:
            raise ValueError(
                f"a binomial response needs two labels, but {name} has {len(value.levels):,}: "
                f"{listed(value.levels)}"
            )
    return check_response(name, np.asarray(value, dtype=float), family, weights)


def check_response(name: str, value: np.ndarray, family: str, weights: np.ndarray) -> Response:
    """A binomial proportion takes its trials from the weights; counts keep them as weights."""
    if value.ndim > 1 and (family != "binomial" or value.shape[1:] != (2,)):
        raise ValueError(
            f"the response {name} has several columns; only cbind(successes, failures) with "
            "family='binomial' can"
        )
    if family == "gaussian":
        return Response(value, weights)
    if family != "binomial" or value.ndim == 2:
        if value.min() < 0 or not _is_whole(value):
            raise ValueError(
                f"the {family} response {name} must hold counts: whole and not negative"
            )
        if family != "binomial":
            return Response(value, weights)
        trials = value.sum(axis=1)
        return Response(value[:, 0] / np.maximum(trials, 1.0), weights, trials)
    if value.min() < 0 or value.max() > 1:
        raise ValueError(
            f"the binomial response {name} must lie between 0 and 1; for counts, write "
            "cbind(successes, failures)"
        )
    if _is_whole(weights) and _is_whole(value * weights, 1e-3):
        return Response(value, np.ones(len(value)), weights)
    if _is_whole(value):
        return Response(value, weights, np.ones(len(value)))
    raise ValueError(
        f"the binomial response {name} is a proportion, so weights= must give the number of "
        "trials, and proportion times trials must be whole"
    )


def _is_whole(values: np.ndarray, tolerance: float = 1e-8) -> bool:
    return bool(np.abs(values - np.round(values)).max() <= tolerance)
