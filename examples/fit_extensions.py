"""One simulated study, fitted with serial correlation, survey weights, a family and a curve."""

import numpy as np
import pandas as pd
from scipy import signal

import pymc_exactbox as xb

rng = np.random.default_rng(0)
subject, week = np.divmod(np.arange(30 * 10), 10)
data = pd.DataFrame({"subject": subject, "week": week})
own = rng.normal(size=30)[subject]
serial = signal.lfilter([1.0], [1.0, -0.6], rng.normal(size=(30, 30)))[:, -10:].ravel()
data["score"] = 20 + 0.5 * week + 2 * own + serial
data["visits"] = rng.poisson(np.exp(1 - 0.1 * week + 0.5 * own))
data["height"] = (100 + 10 * own) / (1 + np.exp((4 - week) / 1.5)) + rng.normal(size=300)
data["subject_weight"] = rng.uniform(1, 4, size=30)[subject]
data["row_weight"] = data["subject_weight"] * rng.uniform(1, 2, size=300)

formula = "score ~ week + (1 | subject)"
correlated = xb.fit(formula, data, correlation="ar1(week | subject)")
print(xb.anova(xb.fit(formula, data), correlated).to_string(), end="\n\n")
print(
    xb.fit(formula, data, correlation="ar1(week | subject)", hold=correlated.structure), end="\n\n"
)
print(xb.fit(formula, data, survey_weights=["row_weight", "subject_weight"]), end="\n\n")
print(xb.fit("visits ~ week + (1 | subject)", data, family="poisson"), end="\n\n")


def growth(week, top, middle, scale):
    return top / (1 + np.exp((middle - week) / scale))


start = {"top": 90, "middle": 5, "scale": 1}
print(xb.fit("height ~ (top | subject)", data, mean=growth, start=start))
