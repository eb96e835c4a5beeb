"""A restricted likelihood with two peaks, and what an analyst reads after the fit."""

import numpy as np
import pandas as pd
from matplotlib import pyplot

import pymc_exactbox as xb

# Large clinics that agree favour a small variance; small ones that stray favour a large one.
rng = np.random.default_rng(0)
clinic = np.repeat(list("ABCDE"), [40, 40, 30, 1, 1])
data = pd.DataFrame({"clinic": clinic, "dose": rng.uniform(size=len(clinic))})
shift = data["clinic"].map({"D": 2.0, "E": -2.0}).fillna(0.0)
data["response"] = 10 + 2 * data["dose"] + shift + rng.normal(size=len(data))

result = xb.fit("response ~ dose + (1 | clinic)", data)
print(result, result.rivals, sep="\n\n")
print()
print(xb.anova(xb.fit("response ~ dose", data), result, bootstrap=200, random_seed=1).to_string())
print()
print(result.predict(pd.DataFrame({"dose": 0.5, "clinic": ["D", "new"]}, index=["D", "new"])))

figure, axes = pyplot.subplots(1, 3, figsize=(12, 4), layout="constrained")
result.plot_profile("clinic|Intercept", ax=axes[0])
result.plot_caterpillar(ax=axes[1])
result.plot_qq(ax=axes[2])
pyplot.show()
