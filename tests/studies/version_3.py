"""The functions of version_3.toml."""

import numpy as np
import pandas as pd


def generate(rng):
    return pd.DataFrame({"clinic": np.arange(24) // 3, "y": 2 * rng.random(24)})


def median(table):
    if table["y"].iloc[0] > 1.5:
        raise ValueError("The first value is large.")
    return pd.DataFrame({"estimate": table["y"].median(), "std_error": len(table) ** -0.5}, index=["Intercept"])
