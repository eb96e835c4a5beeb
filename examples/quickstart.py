"""Run NUTS on a posterior with two modes, and find out whether it found them.

python examples/quickstart.py
"""

import numpy as np
import pymc as pm

import pymc_exactbox as xb


def two_mode_model():
    """Random intercepts. The prior says that the groups hardly differ; the data say they do."""
    rng = np.random.default_rng(1)
    group = np.repeat(np.arange(30), 8)
    y = rng.normal(size=30)[group] + rng.normal(size=240)

    with pm.Model() as model:
        tau = pm.InverseGamma("tau", 10, 0.1)
        effect = tau * pm.Normal("z", shape=30)
        pm.Normal("y", pm.Normal("mu") + effect[group], pm.HalfNormal("sigma"), observed=y)
    return model


def main():
    with two_mode_model():
        print("1. Sample with NUTS, as usual.\n", flush=True)
        nuts = pm.sample(chains=4, cores=1, random_seed=1, progressbar=False)

        print("\n2. Prove where the posterior is.\n", flush=True)
        certificate = xb.certify()
        print(certificate)

        print("\n3. Audit the chains.\n")
        print(xb.audit(nuts, certificate))

        print(
            "\n4. Draw from the exact posterior, and set the usual diagnostics beside each audit.\n"
        )
        exact = xb.sample(random_seed=1, progressbar=False)
        print(xb.compare({"NUTS": nuts, "xb.sample": exact}, certificate).round(3))


if __name__ == "__main__":
    main()
