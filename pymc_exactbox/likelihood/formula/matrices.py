"""Model matrices with R's choice of contrasts and `formulae`'s names."""

import math
from collections import Counter
from itertools import islice

import numpy as np

from pymc_exactbox.likelihood.formula.evaluation import Evaluator
from pymc_exactbox.likelihood.formula.labels import Labels
from pymc_exactbox.likelihood.formula.limits import require
from pymc_exactbox.likelihood.formula.slips import (
    check_labels,
    check_not_numbers,
    check_not_packed_dates,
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
        self.predictors, self.headings = predictors, evaluator.headings
        values = {name: evaluator.variable(node) for name, node in predictors.used().items()}
        self.labels = {name: v for name, v in values.items() if isinstance(v, Labels)}
        self.factors: dict[str, int] = {}
        for name, value in values.items():
            if isinstance(value, Labels):
                _check_factor(name, value)
                self.factors[name] = len(value.levels)
            elif value.dtype == bool and value.ndim == 1:
                self.factors[name] = 2
            elif name in evaluator.columns:
                check_not_packed_dates(name, value)
        sizes = {n: 1 if isinstance(v, Labels) else v[0].size for n, v in values.items()}
        sizes |= self.factors
        self.uncontrasted = self._choose_contrasts()
        self.width = sum(math.prod(sizes[v] for v in product) for product in predictors.products)
        contrasted = {(p, v) for p in predictors.products for v in p if v in self.factors}
        contrasted -= self.uncontrasted
        widths = ([sizes[v] - ((p, v) in contrasted) for v in p] for p in predictors.products)
        require(sum(map(math.prod, widths)), "columns")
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
        order = {frozenset(product): place for place, product in enumerate(products)}
        for product, name in uses:
            rest, earlier = frozenset(product) - {name}, islice(order, order[frozenset(product)])
            if rest and rest not in order and not any(rest <= other for other in earlier):
                uncontrasted.add((product, name))
        return uncontrasted

    def _build(
        self, values: dict[str, np.ndarray | Labels], n_rows: int, all_levels: bool
    ) -> tuple[np.ndarray, list[str], list[Product]]:
        intercept = self.predictors.intercept
        blocks = [np.ones((n_rows, int(intercept)))]
        names, sources = [INTERCEPT] * intercept, list[Product]([()] * intercept)
        require_memory(n_rows, self.width, "A column for each level of the formula's factors")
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
            headings = self.headings.get(name, range(part.shape[1]))
            return part, [name] if len(headings) == 1 else [f"{name}[{h}]" for h in headings]
        if (factor := self.labels.get(name)) is None:
            raise ValueError(f"{name} was numeric in the fit, but is not in the new data")
        codes = value.codes_among(factor.levels)
        if codes.min() < 0:
            unseen = value.levels[np.unique(value.codes[codes < 0])]
            raise ValueError(f"{name} has levels that the fit did not see: {listed(unseen)}")
        texts = factor.texts()
        matrix, texts = (
            (np.eye(len(texts)), texts) if is_full else factor.contrast.coding(name, texts)
        )
        return matrix[codes], [f"{name}[{text}]" for text in texts]


def _check_factor(name: str, labels: Labels) -> None:
    check_not_numbers(labels)
    check_labels(labels, is_group=False)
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
