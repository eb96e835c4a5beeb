"""Type III hypotheses, as SAS defines them and lmerTest reports them."""

import numpy as np

from pymc_exactbox.likelihood.formula.encoder import FormulaEncoder
from pymc_exactbox.likelihood.formula.terms import Product


def type_three_contrasts(encoder: FormulaEncoder) -> dict[str, np.ndarray]:
    """For each term, rows of weights on the coefficients.

    Written in an indicator for every level, a term's hypothesis is orthogonal to those of the
    terms that contain it: those with its covariates, all its factors, and more factors.
    """
    model, fixed = encoder.fixed, encoder.fitted.fixed
    sources = [model.sources[j] for j in encoder.kept]
    products = [product for product in dict.fromkeys(sources) if product]
    rows = np.eye(len(sources))
    basis, triangle = np.linalg.qr(fixed)
    if len(products) == 1:
        rows = triangle / triangle.diagonal()[:, None]

    def contains(outer: Product, inner: Product) -> bool:
        return set(inner) < set(outer) and all(v in model.factors for v in set(outer) - set(inner))

    contrasts, in_indicators = {}, None
    for product in products:
        own = [j for j, source in enumerate(sources) if source == product]
        above = [j for j, source in enumerate(sources) if contains(source, product)]
        weights = rows[own]
        if above:
            if in_indicators is None:
                indicators = model.for_rows(encoder.evaluator, all_levels=True)
                in_indicators = np.linalg.solve(triangle, basis.T @ indicators)
            overlap = np.linalg.lstsq(in_indicators[above].T, in_indicators[own].T, rcond=None)[0]
            weights[:, above] -= overlap.T
        contrasts[":".join(product)] = weights
    return contrasts
