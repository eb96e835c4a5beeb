"""From a formula, a DataFrame and options to a `Specification`."""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pymc_exactbox.likelihood.checks import check_positive
from pymc_exactbox.likelihood.core.covariance import SHAPES
from pymc_exactbox.likelihood.core.effects import RandomTerm
from pymc_exactbox.likelihood.design import Data
from pymc_exactbox.likelihood.formula import syntax
from pymc_exactbox.likelihood.formula.columns import as_frame, column_keys
from pymc_exactbox.likelihood.formula.encoder import FormulaEncoder, parse_formula
from pymc_exactbox.likelihood.formula.evaluation import Evaluator, read_columns
from pymc_exactbox.likelihood.formula.layout import check_layout
from pymc_exactbox.likelihood.formula.response import read_response
from pymc_exactbox.likelihood.formula.syntax import Node
from pymc_exactbox.likelihood.messages import check_choice, suggestion
from pymc_exactbox.likelihood.options import Options
from pymc_exactbox.likelihood.specification import Specification
from pymc_exactbox.likelihood.structures.correlation import build_correlation, parse_correlation
from pymc_exactbox.likelihood.structures.errors import Errors
from pymc_exactbox.likelihood.structures.variance import build_variance, parse_variance
from pymc_exactbox.likelihood.survey import survey_weights


def specify(text: str, data: Data, options: Options) -> Specification:
    data = as_frame(data) if isinstance(text, str) else pd.DataFrame()
    with _advice_on_backticks(text, data):
        formula = parse_formula(text, data, options)
    family, is_restricted = options.response_family(), options.is_restricted()
    variances = [] if options.variance is None else parse_variance(options.variance)
    correlations = [] if options.correlation is None else [parse_correlation(options.correlation)]

    given = {name: getattr(options, name) for name in ("weights", "offset", "sampling_variance")}
    survey_keys = [f"survey_weights[{i}]" for i in range(len(options.survey_weights or ()))]
    given |= zip(survey_keys, options.survey_weights or (), strict=True)
    nodes, arrays = _per_row_arguments(given, data)
    variables = [formula.response, *formula.nodes(), *nodes.values()]
    with _advice_on_backticks(text, data):
        columns = read_columns(data, variables, [*variances, *correlations], arrays)
    evaluator = Evaluator(columns, {}, variables)
    check_layout(data, columns, set(syntax.names_in(formula.response)), bool(evaluator.memory))
    if "offset" in nodes:
        formula.predictors.offsets.append(nodes["offset"])
    encoder = FormulaEncoder(formula, data, evaluator)

    def positive(key: str) -> np.ndarray:
        name = f"{key}={given[key]!r}" if isinstance(given[key], str) else key
        return check_positive(name, evaluator.numbers(nodes[key]), columns.index)

    weights = positive("weights") if "weights" in nodes else np.ones(len(columns))
    if "sampling_variance" in nodes:
        weights = 1.0 / positive("sampling_variance")
    response = read_response(formula.response, evaluator, options.family, weights)

    held = _held_values(options.hold)
    terms = _shaped(encoder.terms, options.effect_cov or {}, held)
    errors = survey = None
    if variances or correlations:
        correlation = build_correlation(correlations[0], evaluator) if correlations else None
        errors = Errors(len(columns), build_variance(variances, evaluator), correlation, held)
    holdable = [f"{term.group}|rho" for term in terms if term.shape == "compound_symmetric"]
    holdable += errors.names if errors else []
    if family and family.name == "negative_binomial":
        holdable.append("theta")
        family = replace(family, theta=held.get("theta", 1.0))
        if not 0.0 < family.theta < np.inf:
            raise ValueError(f"theta must be positive and finite, not {family.theta}")
    for name in held:
        if name not in holdable:
            hint = suggestion(name, holdable, "structure parameters")
            raise ValueError(f"cannot hold {name!r}. {hint}")
    if options.survey_weights is not None:
        if np.any(response.weights != 1.0):
            raise ValueError("with survey_weights=, weights= can only give a proportion's trials")
        levels = [(syntax.label(nodes[key]).rstrip("="), positive(key)) for key in survey_keys]
        survey = survey_weights(levels, terms, are_conditional=options.conditional_weights)
    return Specification(
        formula=" ".join(text.split()),
        encoder=encoder,
        rows=replace(encoder.fitted, terms=terms),
        response=response.values,
        weights=response.weights,
        is_restricted=is_restricted,
        has_known_variance="sampling_variance" in nodes,
        trials=response.trials,
        family=family,
        holds_theta="theta" in held,
        mean=formula.mean,
        errors=errors,
        survey=survey,
        n_quad=options.nodes(),
        missing=columns.missing,
    )


@contextmanager
def _advice_on_backticks(text: str, data: pd.DataFrame) -> Iterator[None]:
    """Given only where the formula does spell a column whose name needs them."""
    try:
        yield
    except ValueError as error:
        unquoted = re.sub("`[^`]*`", "", text)
        odd = [n for n in column_keys(data) if syntax.in_formula(n) != n == n.strip() != ""]
        if name := max((n for n in odd if n in unquoted and not n.isdigit()), key=len, default=""):
            cause = str(error).partition(". A column name")[0].rstrip(".")
            raise ValueError(
                f"{cause}. For the column {name!r}, use backticks: `{name}`."
            ) from None
        raise


def _per_row_arguments(
    given: Mapping[str, str | ArrayLike | None], data: pd.DataFrame
) -> tuple[dict[str, Node], dict[str, ArrayLike]]:
    """An expression for each argument. An array becomes a column named "argument="."""
    nodes: dict[str, Node] = {}
    arrays: dict[str, ArrayLike] = {}
    for name, value in given.items():
        if isinstance(value, str):
            is_column = value in column_keys(data)
            nodes[name] = syntax.column_node(value) if is_column else syntax.parse_expression(value)
        elif value is not None:
            nodes[name], arrays[f"{name}="] = syntax.column_node(f"{name}="), value
    return nodes, arrays


def _held_values(hold: Mapping[str, float] | pd.Series | None) -> dict[str, float]:
    if not isinstance(hold, Mapping | pd.Series | None):
        raise TypeError("hold must be a dict of parameter values, such as {'phi': 0.6}")
    return {} if hold is None else {str(name): float(value) for name, value in hold.items()}


def _shaped(
    terms: tuple[RandomTerm, ...], shapes: object, held: Mapping[str, float]
) -> tuple[RandomTerm, ...]:
    if not isinstance(shapes, Mapping):
        raise TypeError("effect_cov must be a dict by group, such as {'Subject': 'diagonal'}")
    shaped = list(terms)
    for group, wanted in shapes.items():
        places = [i for i, term in enumerate(terms) if term.group == group]
        if not places:
            hint = suggestion(group, [term.group for term in terms], "groups")
            raise ValueError(f"effect_cov names {group!r}, which is not a group. {hint}")
        wanted = wanted if isinstance(wanted, list | tuple) else [wanted] * len(places)
        if len(wanted) != len(places):
            raise ValueError(
                f"effect_cov lists {len(wanted)} blocks for {group}, but the formula has "
                f"{len(places)}; write each block as a random term of its own"
            )
        for i, shape in zip(places, wanted, strict=True):
            check_choice(f"effect_cov[{group!r}]", shape, SHAPES)
            rho = held.get(f"{group}|rho") if shape == "compound_symmetric" else None
            lowest = -1.0 / max(terms[i].width - 1, 1)
            if rho is not None and not lowest < rho < 1.0:
                raise ValueError(f"{group}|rho must lie between {lowest:g} and 1: {rho}")
            shaped[i] = replace(terms[i], shape=shape, held_correlation=rho)
    return tuple(shaped)
