"""Checks that the times and clusters support a correlation structure."""

import numpy as np
import pandas as pd

from gee_jax.design import columns as kinds
from gee_jax.design.sample import Sample
from gee_jax.design.times import visit_times
from gee_jax.engine.mean_model import VISIT
from gee_jax.errors import DataError, listing
from gee_jax.limits import TIME_POINTS
from gee_jax.models.correlations import TIME_TOLERANCE
from gee_jax.models.nested import SUBCLUSTER


def distinct_times(sample: Sample, cluster: np.ndarray, labels: pd.Index, what: str) -> np.ndarray:
    if "time" not in sample.roles:
        raise DataError(f"{what} needs to know when each row was observed. Give time=, the column of visit times.")
    return require_distinct(sample, sample.times(cluster), cluster, labels, what)


def timing_columns(sample: Sample, time: np.ndarray | None) -> dict[str, np.ndarray]:
    """Those that place a row within its cluster. `time` is what the working correlation needs, if anything."""
    columns = {} if time is None else {"time": time}
    if time is None and "time" in sample.roles and "cluster" in sample.roles:
        columns[VISIT] = visit_labels(sample, kinds.codes_of(sample.roles["cluster"])[0])
    if SUBCLUSTER in sample.roles:
        columns[SUBCLUSTER] = kinds.codes_of(sample.roles[SUBCLUSTER])[0].astype(float)
    return columns


def visit_labels(sample: Sample, cluster: np.ndarray) -> np.ndarray:
    """Numbers that are equal for the same visit. Any labels serve, since no distance is taken."""
    try:
        return visit_times(sample.roles["time"], cluster)[0]
    except DataError:
        return pd.factorize(sample.roles["time"].astype(str))[0].astype(float)


def require_distinct(sample: Sample, time: np.ndarray, cluster: np.ndarray, labels: pd.Index, what: str) -> np.ndarray:
    gaps, owners = _neighbour_gaps(time, cluster)
    if (tied := gaps <= TIME_TOLERANCE * min(1, gaps.max(initial=0))).any():
        raise DataError(
            f"{sample.roles['time'].name!r} has tied times in cluster {listing(labels[owners[tied]])}, but "
            f"{what} needs distinct times in a cluster. Remove repeated rows, or use corr='exchangeable'."
        )
    return time


def time_points(time: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct times, and which of them each row is at."""
    points, wave = np.unique(time, return_inverse=True)
    if len(points) < 2:
        raise DataError("An unstructured correlation needs at least two time points. Use corr='independence'.")
    if len(points) > TIME_POINTS:
        raise DataError(
            f"An unstructured correlation is limited to {TIME_POINTS} time points, but there are {len(points):,}. "
            "Use visit numbers as time, or corr='ar1'."
        )
    return points, wave


def pairs_by_wave(wave: np.ndarray, cluster: np.ndarray, points: np.ndarray) -> dict[str, int]:
    seen = np.zeros((cluster.max() + 1, len(points)))
    seen[cluster, wave] = 1
    together = seen.T @ seen
    return {
        f"{points[j]:g}:{points[k]:g}": int(together[j, k])
        for j, k in zip(*np.triu_indices(len(points), 1), strict=True)
    }


def unit_share(time: np.ndarray, cluster: np.ndarray) -> float:
    """The share of neighbouring pairs that are one unit apart."""
    return float(np.mean(np.abs(_neighbour_gaps(time, cluster)[0] - 1) <= TIME_TOLERANCE))


def _neighbour_gaps(time: np.ndarray, cluster: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The time from each visit to the next in its cluster, and that cluster."""
    order = np.lexsort((time, cluster))
    within = np.diff(cluster[order]) == 0
    return np.diff(time[order])[within], cluster[order][1:][within]


def pairs_at_lag(time: np.ndarray, cluster: np.ndarray, lag: int) -> int:
    keys = np.sort(cluster + 1j * time)  # complex numbers sort by cluster, then by time
    found = keys[np.searchsorted(keys, keys + 1j * (lag - TIME_TOLERANCE)).clip(max=len(keys) - 1)]
    return int((np.abs(found - keys - 1j * lag) <= TIME_TOLERANCE).sum())
