"""Certify a model with the copy of the package that is installed in the given folder."""

import sys
from pathlib import Path

import pymc as pm

import pymc_exactbox as xb

assert Path(xb.__file__).is_relative_to(Path(sys.argv[1]).resolve()), xb.__file__
with pm.Model():
    theta = pm.Normal("theta", pm.Normal("mu"), pm.HalfNormal("tau"), shape=4)
    pm.Normal("y", theta, [0.5, 0.4, 0.6, 0.3], observed=[0.1, 1.2, -0.7, 0.4])
    certificate = xb.certify()
assert certificate.converged
print(certificate)
