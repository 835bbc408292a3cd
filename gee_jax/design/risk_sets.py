"""Which rows a Cox model ever compares."""

import numpy as np


def linked_risk_sets(stratum: np.ndarray, entry: np.ndarray | None, exit: np.ndarray, died: np.ndarray) -> np.ndarray:
    """Numbers the groups of rows that share risk sets, directly or through others. −1 for a row in none.

    Whatever is constant in each group cancels from the partial likelihood.
    """
    starts = np.full(len(exit), -np.inf) if entry is None else entry
    ranks = np.unique(np.concatenate([starts, exit]), return_inverse=True)[1].reshape(2, -1)
    opens, closes = ranks + stratum * (ranks.max() + 1)  # one axis of time, with the strata one after another
    events = np.unique(closes[died])
    first, after_last = (np.searchsorted(events, each, side="right") for each in (opens, closes))
    at_risk = first < after_last
    # A row links each of its event times but the first to the one before.
    changes = np.bincount(first[at_risk] + 1, minlength=len(events) + 1)
    changes -= np.bincount(after_last[at_risk], minlength=len(events) + 1)
    group = np.cumsum(np.cumsum(changes) == 0) - 1
    return np.where(at_risk, group[first], -1)
