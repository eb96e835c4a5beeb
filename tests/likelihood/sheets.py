"""A small table made by arithmetic alone, so that R can be given the same one."""

import numpy as np
import pandas as pd


def sheet():
    """Six sites of ten rows. `f` has three levels, `z` has gaps, and `k` holds counts."""
    i = np.arange(60)
    site, x, noise = i // 10, i % 10 * 1.0, np.sin(i**2.0)
    return pd.DataFrame(
        {
            "g": [f"site{n}" for n in site],
            "x": x,
            "f": np.array(list("abc"))[i**2 // 7 % 3],
            "z": np.where(i % 7 == 3, np.nan, np.round(np.exp(np.cos(3.0 * i)), 2)),
            "k": np.floor(np.exp(1 + 0.1 * x + np.sin(2.0 * site) + 1.2 * noise)).astype(int),
            "y": np.round(50 + 2 * x + 5 * np.sin(2.0 * site) + 4 * noise, 2),
        }
    )


def gappy_sheet():
    """The response is missing at large `x`, so constants from the complete rows would differ."""
    data = sheet()
    return data.assign(y=data.y.mask((data.x >= 7) & (data.index < 40)))
