"""How tables of simulated rates report failed replicates."""

import pandas as pd


def without_absent_causes(frame: pd.DataFrame) -> pd.DataFrame:
    return frame.drop(columns=[name for name in frame.columns if name.startswith("failed_") and not frame[name].any()])


def failure_notes(frame: pd.DataFrame) -> list[str]:
    causes = [
        f"{name.removeprefix('failed_')} {frame[name].max():,}" for name in frame.columns if name.startswith("failed_")
    ]
    note = f"Failed replicates are left out and never redrawn. The most in any row, by cause: {', '.join(causes)}."
    return [note] if causes else []
