"""Residuals, and the dependence that is left in them."""

import numpy as np
import pandas as pd

from pymc_exactbox.likelihood.best_fit import BestFit
from pymc_exactbox.likelihood.formula import syntax
from pymc_exactbox.likelihood.formula.encoder import FormulaEncoder
from pymc_exactbox.likelihood.formula.evaluation import Evaluator, read_columns
from pymc_exactbox.likelihood.inference import prediction
from pymc_exactbox.likelihood.messages import check_choice, check_count, listed
from pymc_exactbox.likelihood.structures import blocks
from pymc_exactbox.likelihood.structures.correlation import groups_and_positions

KINDS = ("response", "pearson", "normalized", "deviance")


def residuals(found: BestFit, kind: str) -> np.ndarray:
    kind = "normalized" if kind == "normalised" else kind
    check_choice("kind", kind, KINDS)
    spec, family = found.spec, found.family
    predictor = prediction.predictor(found, spec.rows, prediction.estimated_effects(found))
    mean = predictor if family is None else family.mean(predictor)
    raw = spec.response - mean
    if kind == "response":
        return raw
    if family is None:
        scaled = raw / prediction.noise_sd(found)
        if kind != "normalized" or not spec.errors:
            return scaled
        structure = found.solution.point[found.deviance.structure_slice]
        return spec.errors.decorrelate(structure, scaled[:, None], undo=False)[:, 0]
    weights = spec.weights if spec.trials is None else spec.weights * spec.trials
    if kind != "deviance":
        return raw * np.sqrt(weights / np.maximum(family.variance(mean), 1e-300))
    gap = family.saturated(spec.response) - family.derivatives(predictor, spec.response).loglik
    return np.sign(raw) * np.sqrt(2.0 * weights * np.maximum(gap, 0.0))


def _series(found: BestFit, form: str | None) -> tuple[np.ndarray, np.ndarray]:
    """Each row's group and position: from `form`, the correlation, or the innermost group."""
    spec, encoder = found.spec, found.spec.encoder
    codes = np.zeros(spec.n_rows, np.int64)
    if form is None:
        if spec.errors and spec.errors.correlation:
            return spec.errors.correlation.blocks.codes, spec.errors.correlation.blocks.positions
        grouped = [t for t in spec.rows.terms if t.matrix is None and len(t.levels) < spec.n_rows]
        codes = grouped[0].codes if grouped else codes
        return codes, blocks.rank_within(codes)[:, None] + 1.0
    if not isinstance(encoder, FormulaEncoder):
        raise ValueError("a fit from arrays has no columns for form= to name")
    node, data = syntax.bare(syntax.parse_expression(form)), encoder.data[spec.rows.is_complete]
    columns = read_columns(data, [], [node])
    if columns.missing:
        raise ValueError(f"{listed(columns.missing)} has missing values in the fitted rows")
    return groups_and_positions(node, Evaluator(columns, {}, []))


def autocorrelation(found: BestFit, form: str | None, max_lag: int, kind: str) -> pd.DataFrame:
    """A lag is a number of rows, once each group is sorted by position."""
    check_count("max_lag", max_lag, 0)
    codes, positions = _series(found, form)
    order = np.lexsort((positions[:, 0], codes))
    values, codes = residuals(found, kind)[order], codes[order]
    rows = []
    for lag in range(min(max_lag + 1, int(np.bincount(codes).max()))):
        first = np.flatnonzero(codes[lag:] == codes[: len(codes) - lag])
        rows.append((np.mean(values[first] * values[first + lag]) / np.mean(values**2), len(first)))
    return pd.DataFrame(rows, columns=["autocorrelation", "n_pairs"]).rename_axis("lag")


def variogram(found: BestFit, form: str | None, bins: int, kind: str) -> pd.DataFrame:
    check_count("bins", bins, 1)
    codes, positions = _series(found, form)
    values, gaps, halves = residuals(found, kind), [], []
    for rows in blocks.stacked_rows(codes, positions[:, 0]):
        pairs = np.triu(blocks.distinct_pairs(rows))
        gaps.append(blocks.distances(positions, rows)[pairs])
        halves.append(0.5 * blocks.distances(values[:, None], rows)[pairs] ** 2)
    gap, half = np.concatenate(gaps), np.concatenate(halves)
    if not len(gap):
        raise ValueError("a variogram needs pairs of rows, but each group has only one")
    edges = np.unique(gap)
    if len(edges) > bins:
        edges = np.quantile(gap, np.arange(1, bins + 1) / bins)
    cell = np.unique(np.searchsorted(edges, gap), return_inverse=True)[1]
    counts = np.bincount(cell)
    table = {"distance": np.bincount(cell, gap), "semivariance": np.bincount(cell, half)}
    return pd.DataFrame(table).div(counts, axis=0).assign(n_pairs=counts)
