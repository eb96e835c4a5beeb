"""Use each part of the copy of the package that is installed in the given folder."""

import sys
import tempfile
import warnings
from pathlib import Path

import bambi
import numpy as np
import pandas as pd
import pymc as pm

import pymc_exactbox as xb

assert Path(xb.__file__).is_relative_to(Path(sys.argv[1]).resolve()), xb.__file__
warnings.filterwarnings("error", "threadpoolctl finds no BLAS")

with pm.Model() as model:
    theta = pm.Normal("theta", pm.Normal("mu"), pm.HalfNormal("tau"), shape=4)
    pm.Normal("y", theta, [0.5, 0.4, 0.6, 0.3], observed=[0.1, 1.2, -0.7, 0.4])
    certificate = xb.certify()
    assert certificate.converged
    assert xb.audit(xb.sample(random_seed=0), certificate).passed
    steps = [xb.BoxGibbs(["tau", "theta"]), pm.Slice([model["mu"]])]
    chain = pm.sample(tune=100, chains=2, cores=1, step=steps, random_seed=0, progressbar=False)
    assert xb.audit(chain, certificate).passed
with tempfile.TemporaryDirectory() as folder:
    certificate.save(Path(folder) / "saved.cert")
    assert xb.load(Path(folder) / "saved.cert").verify()
print(certificate)

# In a balanced design, REML gives the variances of the analysis of variance.
rng, group = np.random.default_rng(0), np.arange(40) // 5
data = pd.DataFrame({"g": group, "y": 2 * rng.normal(size=8)[group] + rng.normal(size=40)})
fit = xb.fit("y ~ 1 + (1|g)", data)
within, between = data.groupby("g").y.var().mean(), data.groupby("g").y.mean().var()
assert fit.certified
assert np.allclose(sorted(fit.variances), sorted([within, between - within / 5]), rtol=1e-4)
assert "1|g" in xb.sample(10, model=bambi.Model("y ~ (1|g)", data)).posterior
