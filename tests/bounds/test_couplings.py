"""Boxes under random priors that couple the axes, against the dense density and its quadrature."""

import math
from dataclasses import replace

import numpy as np
import oracle
from hypothesis import given, settings
from hypothesis import strategies as st
from random_boxes import assert_between_planes, points_in, random_boxes
from scipy.special import logsumexp
from strategies import seeds, units

from pymc_exactbox.bounds.posterior import reduce_posterior
from pymc_exactbox.certificate.slanted import Slanted
from pymc_exactbox.certificate.verify.claims import check_boxes
from pymc_exactbox.certificate.verify.rows import StackedRows
from pymc_exactbox.model import Curve, LogPrior
from pymc_exactbox.model.combinations import Combination
from pymc_exactbox.model.scales import Coupling

ODDS = (0, -1.0), (1, 1.0)
LOG_TOTAL = Combination(((0, 1.0),), 1.0, ODDS)
fewer = settings(max_examples=settings().max_examples // 4)


def concave_prior(rng, unit):
    prior = oracle.random_prior(rng, unit)
    is_concave = all(term.curve != Curve.EXPM1_SQUARED for term in prior.terms)
    return prior if is_concave else concave_prior(rng, unit)


def coupled_model(design, seed, unit):
    """The first two variances as a total and a share, as parent and child, or in order."""
    model, rng = oracle.random_model(design, seed, unit, flat=False), np.random.default_rng(seed)
    first, second, *rest = model.scales
    kind, flat = rng.integers(3), LogPrior()
    if kind == 0:
        alpha, beta = np.exp(rng.normal(0, 1.5, 2))
        share = Combination(ODDS) * alpha + Combination((), -alpha - beta, ODDS)
        couplings = [Coupling(concave_prior(rng, unit), LOG_TOTAL), Coupling(LogPrior(0, 1), share)]
        couplings += [Coupling(LogPrior(lower=-1.5, upper=0.7), Combination(ODDS))] * (seed % 2)
        first, second = replace(first, prior=flat), replace(second, prior=flat)
    elif kind == 1:
        child = Combination(((0, rng.choice([-2, -1, -0.5, 0.3])), (1, 1.0)))
        middle = unit ** (1 + child.weights[0][1])
        couplings, second = (
            [Coupling(concave_prior(rng, middle), child)],
            replace(second, prior=flat),
        )
    else:
        couplings = [Coupling(LogPrior(lower=0.0), Combination(ODDS) * rng.choice([-1, 1]))]
        first, second = (replace(x, prior=oracle.half_cauchy(unit)) for x in (first, second))
    return replace(model, scales=(first, replace(second, couplings=tuple(couplings)), *rest)), rng


def combined(of, points):
    linear, odds = (sum(a * points[:, k] for k, a in pairs) for pairs in (of.weights, of.odds))
    return linear + of.bend * np.logaddexp(0, odds)


def log_density(model, points):
    couplings = model.scales[1].couplings
    return oracle.log_density(model, points) + sum(p(combined(of, points)) for p, of in couplings)


@fewer
@given(st.sampled_from(["intercepts", "singletons", "crossed"]), seeds, units)
def test_the_density_lies_between_the_planes(design, seed, unit):
    model, rng = coupled_model(design, seed, unit)
    boxes = random_boxes(reduce_posterior(model)[1], rng, 300)
    assert np.isfinite(boxes.gap).any()
    for _ in range(3):
        points = points_in(boxes, rng, 6.0)
        truth = log_density(model, points)
        is_zero = truth == -np.inf
        assert np.isinf(boxes.gap[is_zero]).all()
        assert_between_planes(boxes[~is_zero], points[~is_zero], truth[~is_zero], 1e-7)


@fewer
@given(seeds, units)
def test_masses_and_their_shares_lie_within_their_bounds(seed, unit):
    model, rng = coupled_model("intercepts", seed, unit)
    target = reduce_posterior(model)[1]
    boxes = random_boxes(target, rng, 60, reach=1.5, unbounded=0)
    boxes = boxes[(boxes.mass_lower > -np.inf) & (boxes.fall.sum(axis=1) < 8)]
    # Those that a limit crosses come first.
    for i in np.argsort(-boxes.gap)[:6]:
        edges, is_cut = np.linspace(boxes.lo[i], boxes.hi[i], 41).T, math.isinf(boxes.gap[i])
        edges = edges if is_cut else edges[:, ::10]
        points, logs = oracle.quadrature(lambda x: log_density(model, x), edges, 1 if is_cut else 8)
        weights = np.exp(logs - logsumexp(logs))
        slack = 0.02 * len(logs) / np.isfinite(logs).sum() if is_cut else 1e-8
        assert boxes.mass_lower[i] - slack <= logsumexp(logs) <= boxes.mass_upper[i] + slack
        total, quantity, box = combined(LOG_TOTAL, points), Slanted(LOG_TOTAL), boxes[np.array([i])]
        limit = np.quantile(total, rng.random())
        (lower,), (upper,) = quantity.cdf(box, quantity.table(box, 0.0), limit)
        assert lower - 0.02 <= weights[total <= limit].sum() <= upper + 0.02


@fewer
@given(st.sampled_from(["intercepts", "crossed"]), seeds, units)
def test_ball_arithmetic_confirms_the_bounds(design, seed, unit):
    model, rng = coupled_model(design, seed, unit)
    target = reduce_posterior(model)[1]
    boxes = random_boxes(target, rng, 60, reach=rng.choice([1.0, 30.0]))
    rows = StackedRows(target.form, target.rank_decisions)
    with np.errstate(all="ignore"):
        check_boxes(rows, target.priors, target.centre, boxes, target.couplings)
