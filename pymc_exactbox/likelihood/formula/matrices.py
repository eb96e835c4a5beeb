"""Model matrices with R's choice of contrasts and `formulae`'s names."""

import math
from collections import Counter

import numpy as np
from formulae.categorical import Treatment

from pymc_exactbox.likelihood.formula.evaluation import Evaluator
from pymc_exactbox.likelihood.formula.labels import (
    Labels,
    check_not_numbers,
    warn_of_near_duplicates,
)
from pymc_exactbox.likelihood.formula.terms import Predictors, Product
from pymc_exactbox.likelihood.messages import listed, warn
from pymc_exactbox.runtime.limits import require_memory

INTERCEPT = "Intercept"


class ModelMatrix:
    """Learns levels and contrasts from the fitted rows, and builds the columns for any rows.

    `factors` counts the levels of each categorical or boolean variable, and `sources` holds the
    term behind each column.
    """

    def __init__(self, predictors: Predictors, evaluator: Evaluator) -> None:
        self.predictors = predictors
        values = {name: evaluator.variable(node) for name, node in predictors.used().items()}
        self.labels = {name: v for name, v in values.items() if isinstance(v, Labels)}
        self.factors: dict[str, int] = {}
        for name, value in values.items():
            if isinstance(value, Labels):
                _check_factor(name, value)
                self.factors[name] = len(value.levels)
            elif value.dtype == bool and value.ndim == 1:
                self.factors[name] = 2
        self.uncontrasted = self._choose_contrasts()
        self.matrix, self.names, self.sources = self._build(values, len(evaluator.columns), False)

    def for_rows(self, evaluator: Evaluator, *, all_levels: bool = False) -> np.ndarray:
        """With `all_levels`, every factor has an indicator for each level."""
        values = {
            name: evaluator.labels(node) if name in self.labels else evaluator.variable(node)
            for name, node in self.predictors.used().items()
        }
        return self._build(values, len(evaluator.columns), all_levels)[0]

    def _choose_contrasts(self) -> set[tuple[Product, str]]:
        """A factor keeps all its levels in a term whose remainder is not already in the model."""
        products = self.predictors.products
        uses = [(product, name) for product in products for name in product if name in self.factors]
        uncontrasted = set() if self.predictors.intercept else set(uses[:1])
        for product, name in uses:
            rest = set(product) - {name}
            earlier = products[: products.index(product)]
            if rest and not any(rest <= set(other) for other in earlier):
                uncontrasted.add((product, name))
        return uncontrasted

    def _build(
        self, values: dict[str, np.ndarray | Labels], n_rows: int, all_levels: bool
    ) -> tuple[np.ndarray, list[str], list[Product]]:
        intercept = self.predictors.intercept
        blocks = [np.ones((n_rows, int(intercept)))]
        names, sources = [INTERCEPT] * intercept, list[Product]([()] * intercept)
        widths = [math.prod(self.factors.get(v, 1) for v in p) for p in self.predictors.products]
        require_memory(n_rows, sum(widths), "A column for each level of the formula's factors")
        for product in self.predictors.products:
            block, labels = np.ones((n_rows, 1)), [""]
            for name in product:
                is_full = all_levels or (product, name) in self.uncontrasted
                part, part_labels = self._columns(name, values[name], is_full)
                block = (part[:, :, None] * block[:, None, :]).reshape(n_rows, -1)
                labels = [f"{a}:{b}" if a else b for b in part_labels for a in labels]
            blocks.append(block)
            names += labels
            sources += [product] * len(labels)
        return np.hstack(blocks), names, sources

    def _columns(
        self, name: str, value: np.ndarray | Labels, is_full: bool
    ) -> tuple[np.ndarray, list[str]]:
        if not isinstance(value, Labels):
            if name in self.factors and is_full:
                return np.column_stack([1.0 - value, value]), [f"{name}[False]", f"{name}[True]"]
            part = value.reshape(len(value), -1)
            width = part.shape[1]
            return part, [name] if width == 1 else [f"{name}[{i}]" for i in range(width)]
        if (factor := self.labels.get(name)) is None:
            raise ValueError(f"{name} was numeric in the fit, but is not in the new data")
        codes = value.codes_among(factor.levels)
        if codes.min() < 0:
            unseen = value.levels[np.unique(value.codes[codes < 0])]
            raise ValueError(f"{name} has levels that the fit did not see: {listed(unseen)}")
        levels = factor.levels.tolist()
        try:
            coding = factor.encoding.code_without_intercept(levels)
        except ValueError:
            raise ValueError(f"the baseline of {name} is not among {listed(levels)}") from None
        coding = Treatment().code_with_intercept(levels) if is_full else coding
        return coding.matrix[codes], [f"{name}[{text}]" for text in coding.labels]


def _check_factor(name: str, labels: Labels) -> None:
    check_not_numbers(labels)
    warn_of_near_duplicates(labels)
    if len(labels.levels) < 2:
        raise ValueError(
            f"{name} has only one level, {labels.texts()[0]!r}, so it has no effect to estimate"
        )


def non_collinear_columns(matrix: np.ndarray) -> np.ndarray:
    """The columns that are not combinations of those before them."""
    triangle = np.asarray(np.linalg.qr(matrix, mode="r")) if matrix.size else matrix[:0]
    norms = np.linalg.norm(triangle, axis=0)
    basis, kept = np.zeros((len(triangle), 0)), []
    for j, column in enumerate(triangle.T):
        for _ in range(2):
            column = column - basis @ (basis.T @ column)
        remainder = np.linalg.norm(column)
        if remainder > 1e-9 * norms[j]:
            basis = np.column_stack([basis, column / remainder])
            kept.append(j)
    return np.array(kept, dtype=int)


def drop_collinear(matrix: np.ndarray, names: list[str]) -> tuple[np.ndarray, list[str], list[str]]:
    """The positions and names of the columns to keep, and the names of the others."""
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise ValueError(f"two fixed effects are named {repeated[0]!r}; rename the column")
    kept = non_collinear_columns(matrix)
    dropped = [names[j] for j in sorted(set(range(len(names))) - set(kept.tolist()))]
    if dropped:
        warn(f"dropped {listed(dropped)} from the fixed effects: collinear with earlier columns")
    return kept, [names[j] for j in kept], dropped
