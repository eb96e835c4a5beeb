"""Proved bounds on the posterior of a Gaussian mixed model, to audit and replace MCMC."""

import gc
import importlib
from typing import TYPE_CHECKING

from pymc_exactbox.runtime.version import VERSION

__version__ = VERSION

if TYPE_CHECKING:
    from pymc_exactbox._certificate import Certificate, load
    from pymc_exactbox._certify import certify
    from pymc_exactbox._estimate import Estimate, estimate
    from pymc_exactbox.certificate.interval import Interval
    from pymc_exactbox.certificate.region import Region
    from pymc_exactbox.comparing import compare_models, loo
    from pymc_exactbox.diagnostics import (
        Audit,
        audit,
        compare,
        plot_audit,
        plot_boxes,
        plot_lines,
        plot_posterior,
    )
    from pymc_exactbox.likelihood import Fit, WaldTest, anova, fit
    from pymc_exactbox.lines.line_form import LineForm
    from pymc_exactbox.lines.subdivision import Subdivision, subdivide
    from pymc_exactbox.model import ImproperPosteriorError, UnsupportedModelError
    from pymc_exactbox.sampling import BoxGibbs, sample, starts

__all__ = [
    "Audit",
    "BoxGibbs",
    "Certificate",
    "Estimate",
    "Fit",
    "ImproperPosteriorError",
    "Interval",
    "LineForm",
    "Region",
    "Subdivision",
    "UnsupportedModelError",
    "WaldTest",
    "anova",
    "audit",
    "certify",
    "compare",
    "compare_models",
    "estimate",
    "fit",
    "load",
    "loo",
    "plot_audit",
    "plot_boxes",
    "plot_lines",
    "plot_posterior",
    "sample",
    "starts",
    "subdivide",
]

# Names load on first use, so that `fit` and `load` never wait for PyMC to import.
_HOMES = {
    "_certify": ["certify"],
    "_estimate": ["Estimate", "estimate"],
    "lines.subdivision": ["Subdivision", "subdivide"],
    "_certificate": ["Certificate", "load"],
    "certificate.interval": ["Interval"],
    "certificate.region": ["Region"],
    "comparing": ["compare_models", "loo"],
    "diagnostics": ["Audit", "audit", "compare", *(name for name in __all__ if "plot_" in name)],
    "likelihood": ["Fit", "WaldTest", "anova", "fit"],
    "model": ["ImproperPosteriorError", "UnsupportedModelError"],
    "lines.line_form": ["LineForm"],
    "sampling": ["BoxGibbs", "sample", "starts"],
}


if not TYPE_CHECKING:  # A type checker that saw this would accept any misspelt name.

    def __getattr__(name: str) -> object:
        for home, names in _HOMES.items():
            if name in names:
                return getattr(_load(home), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def _load(home: str) -> object:
    """Importing leaves next to no garbage, but the search for it would walk all of PyMC."""
    was_collecting = gc.isenabled()
    gc.disable()
    try:
        return importlib.import_module(f"{__name__}.{home}")
    finally:
        if was_collecting:
            gc.enable()


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
