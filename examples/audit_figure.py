"""Draw the audit of the quickstart's NUTS run, which the README shows.

python examples/audit_figure.py [where to save it]
"""

import sys
from pathlib import Path

import pymc as pm
from quickstart import two_mode_model

import pymc_exactbox as xb

README_PICTURE = Path(__file__).resolve().parents[1] / "docs" / "images" / "audit.png"


def main(path=README_PICTURE):
    with two_mode_model():
        result = xb.audit(pm.sample(chains=4, cores=1, random_seed=1, nuts_sampler="pymc"))
    print(result)
    axes = xb.plot_audit(result)
    axes[0].figure.savefig(path, dpi=130)
    print(f"Saved {path}")


if __name__ == "__main__":
    main(*sys.argv[1:2])
