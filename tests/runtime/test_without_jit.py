"""The kernels run as plain Python too, for a debugger or for coverage."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np

_JOB = """
import json, warnings, numpy as np, oracle, raw_units, pymc_exactbox as xb
from pymc_exactbox.bounds.partition import enclose_mass
from pymc_exactbox.bounds.posterior import reduce_posterior

warnings.simplefilter("error")
results = []
models = [oracle.random_model(kind, 1, n=8) for kind in ("no_residual_df", "slopes", "known_noise")]
for model in [*models, raw_units.random_model(5, 2, n=10)]:
    results += enclose_mass(reduce_posterior(model)[1], 0.3, 150)[0].log_mass()
year = np.arange(2000.0, 2012.0)
results.append(xb.fit.from_arrays(np.sin(year), np.ones(12), np.c_[year, year**2]).loglik)
lines = xb.LineForm([1, 0], [1, 1], [3, 9], [8, 7])
results.append(xb.subdivide(lines, method="paper", maxit=3).boxes["upper"].max())
print(json.dumps(results))
"""


def test_the_results_are_those_of_the_compiled_kernels():
    def run(disabled):
        environment = os.environ | {"NUMBA_DISABLE_JIT": disabled}
        tests = Path(__file__).parents[1]
        environment["PYTHONPATH"] = os.pathsep.join(map(str, [tests.parent, tests]))
        return json.loads(subprocess.check_output([sys.executable, "-c", _JOB], env=environment))

    np.testing.assert_allclose(run("1"), run("0"), rtol=1e-7)
