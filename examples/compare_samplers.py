"""Take one two-mode model through four samplers, and compare each with the certificate.

python examples/compare_samplers.py
"""

import pymc as pm
from quickstart import two_mode_model

import pymc_exactbox as xb


def main():
    options = {"cores": 1, "random_seed": 1, "progressbar": False}
    with two_mode_model():
        traces = {
            "NUTS": pm.sample(chains=4, **options),
            "NUTS from starts": pm.sample(**xb.starts(random_seed=1), **options),
            "BoxGibbs": pm.sample(chains=4, step=xb.BoxGibbs(), **options),
            "xb.sample": xb.sample(random_seed=1, progressbar=False),
        }
        print(xb.compare(traces).round(3))


if __name__ == "__main__":
    main()
