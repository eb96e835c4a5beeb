"""Builds the fixed and random designs of a formula, for the fitted rows and for new ones."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from formulae import expr

from pymc_exactbox.likelihood.core.effects import RandomTerm, elimination_order
from pymc_exactbox.likelihood.design import Data, Design
from pymc_exactbox.likelihood.formula import syntax
from pymc_exactbox.likelihood.formula.columns import as_frame, column_keys, find
from pymc_exactbox.likelihood.formula.evaluation import Evaluator, read_columns
from pymc_exactbox.likelihood.formula.labels import Labels, interaction
from pymc_exactbox.likelihood.formula.matrices import ModelMatrix, drop_collinear
from pymc_exactbox.likelihood.formula.mean import MeanFunction
from pymc_exactbox.likelihood.formula.syntax import Node
from pymc_exactbox.likelihood.formula.terms import Bar, Predictors, expand_terms
from pymc_exactbox.likelihood.messages import listed
from pymc_exactbox.likelihood.options import Options


@dataclass
class Formula:
    response: Node
    predictors: Predictors
    mean: MeanFunction | None

    def nodes(self, *, with_terms: bool = True) -> list[Node]:
        """The expressions, other than the response, that are read from the data."""
        nodes = [*self.predictors.used().values(), *self.predictors.offsets]
        nodes += self.mean.input_nodes() if self.mean else []
        for bar in self.predictors.bars if with_terms else []:
            nodes += bar.factors + ([] if self.mean else list(bar.effects.used().values()))
        return nodes


def parse_formula(text: str, data: pd.DataFrame, options: Options) -> Formula:
    if not isinstance(text, str):
        raise TypeError(
            f"formula must be a string such as 'y ~ x + (1 | g)', not {type(text).__name__}; "
            "for arrays, use fit.from_arrays"
        )
    sides = syntax.parse_sides(text)
    if len(sides) not in (2, 3):
        raise ValueError(f"write the formula as 'response ~ x + (1 | group)', not {text!r}")
    right, mean = sides[-1], None
    if len(sides) == 3 or options.mean is not None or options.start is not None:
        mean = MeanFunction(sides[1] if len(sides) == 3 else None, options.mean, options.start)
    elif syntax.operator_of(right) in ("|", "||") and not isinstance(right.left, expr.Literal):
        raise ValueError(f"put each random term of {text!r} in parentheses, as in x + (1 | g)")
    keys, others = column_keys(data), []
    if any(map(syntax.is_dot, syntax.walk(right))):
        names = {key: name for name, key in reversed(keys.items())}
        taken = {keys.get(name) for name in syntax.names_in(sides[0])}
        others = [names[key] for key in data.columns.tolist() if key not in taken]
    predictors = expand_terms(right, others)
    # A misspelt name after ". -" would leave its column in.
    for name, node in predictors.variables.items() if others else ():
        if syntax.is_name(node):
            find(data, keys, name)
    if mean is not None:
        predictors = _nonlinear_predictors(predictors, mean)
    return Formula(sides[0], predictors, mean)


def _nonlinear_predictors(predictors: Predictors, mean: MeanFunction) -> Predictors:
    """Terms name the mean's parameters, and intercepts have no meaning."""
    bars = [bar for bar in predictors.bars if bar.effects.products]
    named = [*predictors.products, *(p for bar in bars for p in bar.effects.products)]
    strangers = [":".join(p) for p in named if len(p) > 1 or p[0] not in mean.start]
    if strangers or not bars:
        first = next(iter(mean.start))
        found = f", not {listed(strangers)}" if strangers else ""
        raise ValueError(
            f"the terms of a non-linear model name parameters of its mean, as in "
            f"({first} | group){found}. Covariates go inside the mean."
        )
    return Predictors(intercept=False, offsets=predictors.offsets, bars=bars)


class FormulaEncoder:
    """`fitted` holds the rows that it learned from."""

    def __init__(self, formula: Formula, data: pd.DataFrame, evaluator: Evaluator) -> None:
        self.formula = formula
        self.data = data.copy(deep=False)
        self.evaluator = evaluator
        self.has_offset_array = "offset=" in evaluator.columns
        self.fixed = ModelMatrix(formula.predictors, evaluator)
        self.kept, self.names, self.dropped = drop_collinear(self.fixed.matrix, self.fixed.names)
        if formula.mean:
            self.names = list(formula.mean.start)
        self._sources: dict[RandomTerm, tuple[Bar, ModelMatrix | None]] = {}
        self._groups: dict[str, Labels] = {}
        for bar in formula.predictors.bars:
            self._add_term(bar)
        self.terms = elimination_order(list(self._sources))
        self.fitted = self._rows(evaluator, self.fixed.matrix, self.terms)

    def _add_term(self, bar: Bar) -> None:
        if bar.group not in self._groups:
            self._groups[bar.group] = self.evaluator.group(bar.group, bar.factors)
        labels, matrix, slots = self._groups[bar.group], None, []
        if self.formula.mean:
            effects = [product[0] for product in bar.effects.products]
            values = np.ones((len(labels.codes), len(effects)))
            slots = [self.names.index(effect) for effect in effects]
        else:
            matrix = ModelMatrix(bar.effects, self.evaluator)
            effects, values = matrix.names, matrix.matrix
        term = RandomTerm(bar.group, tuple(effects), labels.levels, labels.codes, values)
        taken = {name for other in self._sources for name in other.names}
        if taken.intersection(term.names):
            term = replace(term, group=f"{bar.group}.{len(self._sources)}")
        self._sources[replace(term, slots=tuple(slots))] = bar, matrix

    def _rows(
        self, evaluator: Evaluator, fixed: np.ndarray, terms: tuple[RandomTerm, ...]
    ) -> Design:
        columns, offset = evaluator.columns, np.zeros(len(evaluator.columns))
        for node in self.formula.predictors.offsets:
            offset += evaluator.numbers(node)
        inputs, mean = {}, self.formula.mean
        for node in mean.input_nodes() if mean else []:
            name, value = syntax.label(node), evaluator.variable(node)
            # An expression does arithmetic; a Python function may want the labels themselves.
            if isinstance(value, Labels) and mean and mean.function:
                inputs[name] = value.values()
            else:
                inputs[name] = evaluator.numbers(node)
        fixed = fixed[:, self.kept] if self.dropped else fixed
        return Design(columns.index, columns.kept, fixed, offset, terms, inputs)

    def encode(self, data: Data, *, with_terms: bool) -> tuple[Design, pd.Index]:
        data = as_frame(data)
        if self.has_offset_array:
            raise ValueError(
                "the offset was given as an array, so it is unknown for new rows; fit with "
                "offset='column' or offset(...) in the formula"
            )
        nodes = self.formula.nodes(with_terms=with_terms)
        columns = read_columns(data, nodes)
        evaluator = Evaluator(columns, self.evaluator.memory, nodes)
        terms = []
        for term in self.terms if with_terms else ():
            bar, matrix = self._sources[term]
            labels = interaction(bar.group, [evaluator.labels(node) for node in bar.factors])
            values = matrix.for_rows(evaluator) if matrix else np.ones((len(columns), term.width))
            terms.append(replace(term, codes=labels.codes_among(term.levels), values=values))
        return self._rows(evaluator, self.fixed.for_rows(evaluator), tuple(terms)), data.index
