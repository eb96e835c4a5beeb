"""Draw the picture of docs/idea.md, from real certificates and a real NUTS run.

python examples/idea_figure.py [where to save it]
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm

import pymc_exactbox as xb
from pymc_exactbox._certificate import record_of

PICTURE = Path(__file__).resolve().parents[1] / "docs" / "images" / "idea.png"
VIEW = np.log([0.004**2, 2.0**2])


def one_variance_model():
    y = np.random.default_rng(1).normal(size=30)
    with pm.Model() as model:
        effect = pm.InverseGamma("tau", 10, 0.1) * pm.Normal("z", shape=30)
        pm.Normal("y", effect, 0.378, observed=y)
    return model


def draw_bounds(ax, certificate, log_evidence, *, show_cuts):
    """The two planes of each box. They are not public, and lie along the log variance."""
    boxes = record_of(certificate).boxes
    for k in range(len(boxes)):
        x = np.linspace(*np.clip([boxes.lo[k, 0], boxes.hi[k, 0]], *VIEW), 50)
        top = boxes.top[k] + boxes.slope[k, 0] * (x - boxes.peak_corner[k, 0]) - log_evidence
        tau, ceiling, floor = np.exp([x / 2, np.minimum(top, 5), top - boxes.gap[k]])
        ax.fill_between(tau, floor, ceiling, color="C0", alpha=0.2, linewidth=0)
        ax.plot(tau, ceiling, color="C3", label="Ceiling" if k == 0 else None)
        ax.plot(tau, floor, color="C0", label="Floor" if k == 0 else None)
        if show_cuts:
            ax.axvline(tau[0], color="0.8", linewidth=0.5, zorder=0)


def main(path=PICTURE):
    with one_variance_model():
        coarse, fine = xb.certify(rtol=0.1), xb.certify(rtol=1e-5)
        trace = pm.sample(chains=4, cores=1, random_seed=1, quiet=True)
    print(fine)
    figure, axes = plt.subplots(1, 3, figsize=(10, 3), sharex=True, sharey=True, layout="tight")
    for ax, certificate in zip(axes, [coarse, fine, fine], strict=True):
        draw_bounds(ax, certificate, fine.log_evidence.lower, show_cuts=ax is not axes[2])
        ax.set(xscale="log", xlim=np.exp(VIEW / 2), yticks=[], xlabel="How much the groups differ")

    heights, edges = np.histogram(2 * np.log(trace.posterior["tau"].values), 20, density=True)
    draws = axes[2].stairs(heights, np.exp(edges / 2), fill=True, color="0.7", zorder=0)
    axes[2].legend([draws], ["Four chains\nthat agree"], loc="upper center", frameon=False)
    axes[0].legend(loc="upper center", framealpha=1, edgecolor="none")
    axes[0].set(ylim=(0, 1.3), ylabel="Posterior density", title="1. Bound each box")
    axes[1].set_title("2. Split until the bounds meet")
    axes[2].set_title("3. Set the chains beside them")
    figure.savefig(path, dpi=130)
    print(f"Saved {path}")


if __name__ == "__main__":
    main(*sys.argv[1:2])
