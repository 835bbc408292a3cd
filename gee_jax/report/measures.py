"""How tables and plots present each of a simulation's measures."""

from typing import NamedTuple

import pandas as pd

REACH = 1.96  # of a 95% interval, in Monte Carlo standard errors


class Measure(NamedTuple):
    title: str
    by_method: bool  # whether it depends on the covariance or the df
    ideal: float | None = None


MEASURES = {
    "mean_estimate": Measure("Mean estimate", False),
    "bias": Measure("Bias", False, 0),
    "empirical_sd": Measure("Empirical standard deviation", False),
    "empirical_variance": Measure("Empirical variance", False),
    "mse": Measure("Mean squared error", False),
    "relative_precision": Measure("Gain in precision over {reference}, %", False, 0),
    "mean_se": Measure("Mean standard error", True),
    "mean_variance": Measure("Mean variance estimate", True),
    "relative_se_error": Measure("Error of the standard error, %", True, 0),
    "rejection": Measure("Rejection rate", True),
    "coverage": Measure("Coverage", True),
    "width": Measure("Mean width of the interval", True),
}


def without_absent_causes(frame: pd.DataFrame) -> pd.DataFrame:
    return frame.drop(columns=[name for name in frame.columns if name.startswith("failed_") and not frame[name].any()])


def failure_notes(frame: pd.DataFrame) -> list[str]:
    causes = [
        f"{name.removeprefix('failed_')} {frame[name].max():,}" for name in frame.columns if name.startswith("failed_")
    ]
    note = f"Failed replicates are left out and never redrawn. The most in any row, by cause: {', '.join(causes)}."
    return [note] if causes else []
