"""Evidences by quadrature of a dense Gaussian density. Nothing here uses the package."""

import itertools

import numpy as np
from scipy import linalg
from scipy.special import logsumexp


def log_normal(y, cov):
    root = linalg.cholesky(cov, lower=True)
    z = linalg.solve_triangular(root, y, lower=True)
    return -0.5 * (len(y) * np.log(2 * np.pi) + z @ z) - np.log(root.diagonal()).sum()


def log_evidence(y, covariance, priors, grids, kept=slice(None)):
    """Of the rows `kept`, by the trapezoid rule on even grids of the log standard deviations."""
    terms = []
    for logs in itertools.product(*grids):
        sds = np.exp(logs)
        prior = sum(p.logpdf(sd) for p, sd in zip(priors, sds, strict=True)) + sum(logs)
        terms.append(prior + log_normal(y[kept], covariance(*sds)[kept][:, kept]))
    return logsumexp(terms) + sum(np.log(grid[1] - grid[0]) for grid in grids)


def refitted(y, covariance, priors, grids, labels):
    """The log density of each label's rows, by a fit without them."""
    whole = log_evidence(y, covariance, priors, grids)
    rests = (log_evidence(y, covariance, priors, grids, labels != x) for x in np.unique(labels))
    return whole - np.array(list(rests))
