"""The documented calls, as a user writes them. It is type-checked, and never run.

Each `type: ignore` marks a mistake that the checker must find.
"""

from pathlib import Path
from typing import assert_type

import numpy as np
import pandas as pd
import pymc as pm
from scipy import sparse

import pymc_exactbox as xb


def certificates(model: pm.Model) -> None:
    cert = assert_type(xb.certify(model, rtol=1e-3, max_boxes=1000), xb.Certificate)
    lower, upper = assert_type(cert.log_evidence, xb.Interval)
    print(upper - lower, 0.5 in cert.probability({"tau": (None, 1), "sigma": (0.5, 2.0)}))
    print(cert.quantile("tau", 0.5).lower, cert.modes, cert.names, cert.converged)
    print(assert_type(cert.region(10, density="log"), xb.Region).outside_mass.upper)
    print(assert_type(cert.quantile("tau", [0.1, 0.9]), list[xb.Interval]), cert.summary(["tau"]))
    print(assert_type(1 - cert.log_evidence + cert.log_evidence, xb.Interval))
    print(xb.compare_models({"a": model, "b": cert}), xb.loo(model, groups=["a", "b"]))
    cert.save("model.xb")
    xb.load(Path("model.xb")).verify()
    cert.verify(model)


def sampling(model: pm.Model) -> None:
    trace = xb.sample(500, chains=2, model=model, random_seed=1, progressbar=False)
    xb.sample(tune=500, var_names=["tau"], idata_kwargs={"log_likelihood": True})
    pm.sample(**xb.starts(4, random_seed=np.random.default_rng(1)))
    pm.sample(step=xb.BoxGibbs(model=model))
    audit = assert_type(xb.audit(trace, model, ess=400), xb.Audit)
    print(audit.passed, audit.max_error, audit.table, xb.compare({"exact": trace}, model))
    xb.plot_audit(trace, xb.certify(), ax=xb.plot_posterior(model))


def line_forms(y: np.ndarray, X: np.ndarray, Z: np.ndarray) -> None:
    lines = xb.LineForm.from_arrays(y, X, Z).with_priors(residual=(1, 0), effect=(1.1, 0.1))
    print(lines.with_response(y).log_density(1.0, 2.0), xb.LineForm([1], [1], [3], [8]).a)
    boxes = assert_type(xb.subdivide(lines, eps=1, maxit=10, method="paper"), xb.Subdivision)
    xb.plot_lines(lines, ax=xb.plot_boxes(boxes))


def logistic(age: np.ndarray, top: np.ndarray) -> np.ndarray:
    return top / (1 + np.exp(-age))


def formulas(data: pd.DataFrame) -> None:
    small = assert_type(xb.fit("y ~ x + (1 | g)", data, method="ML", weights="w"), xb.Fit)
    large = xb.fit("y ~ x + (x | g)", data, effect_cov={"g": ["identity"]}, hold=small.structure)
    xb.fit("y ~ (1 | g)", {"y": [1, 2], "g": ["a", "b"]}, survey_weights=["w1", "w2"])
    xb.fit("y ~ (top | g)", data, mean=logistic, start={"top": 200})
    print(xb.anova(small, large, bootstrap=100, random_seed=1), small.fixed["x"], small.blups["g"])
    print(assert_type(small.wald({"x": 1}), xb.WaldTest).p, assert_type(small.certified, bool))
    print(small.confint(["x"], method="wald"), small.predict(data, effects=False))
    small.plot_qq(ax=small.plot_residuals())
    xb.fit("y ~ x", data, methd="ML")  # type: ignore[call-arg]
    xb.fitt("y ~ x", data)  # type: ignore[attr-defined]


def arrays(y: np.ndarray, X: np.ndarray, Z: np.ndarray) -> None:
    spline = assert_type(xb.fit.from_arrays(y, X, {"spline": Z}), xb.Fit)
    spline.predict({"X": X, "Z": {"spline": Z}})
    xb.fit.from_arrays(y, None, [Z, sparse.csr_array(Z)], family="poisson", certify=False)
    xb.fit.from_arrays(y, X, np.eye(len(y)), effect_cov=np.exp(-Z))
    xb.fit.from_arrays(y, X)  # type: ignore[call-arg]
