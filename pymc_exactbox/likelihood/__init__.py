"""Mixed models fitted by likelihood, with a proof of the global optimum where one is possible."""

from pymc_exactbox.likelihood.comparison import anova
from pymc_exactbox.likelihood.fitting import fit
from pymc_exactbox.likelihood.inference.hypotheses import WaldTest
from pymc_exactbox.likelihood.result import Fit

__all__ = ["Fit", "WaldTest", "anova", "fit"]
