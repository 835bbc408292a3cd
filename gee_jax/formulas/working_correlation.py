"""Checks that a table supports a working correlation, and adapts the structure to it."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from jax import Array

from gee_jax.engine.equation import VISIT
from gee_jax.errors import DataError, UnsolvableError, counted, listing
from gee_jax.formulas import columns as kinds
from gee_jax.formulas.columns import Times, visit_times
from gee_jax.formulas.rank import centred_within
from gee_jax.formulas.sample import Coefficients, Sample
from gee_jax.formulas.ways import crossed
from gee_jax.limits import PAIRWISE_ROWS, TIME_POINTS, require_memory, require_pairs_fit
from gee_jax.models.correlations.base import TIME_TOLERANCE, Correlation, Exchangeable, FixedExchangeable
from gee_jax.models.correlations.periods import SUBCLUSTER, SUBJECT, ByPeriod, Decay, Nested
from gee_jax.models.correlations.visits import AR1, MMRM, ContinuousAR1, FixedMatrix, MDependent, Unstructured
from gee_jax.registry import models_taking

IF_COMPLETE = "unless visits are missing: it is biased if people leave because of their earlier responses"
USE_INDEPENDENCE = f"Use corr='independence', {IF_COMPLETE}. Then use corr='mmrm', corr='car1' or dropout_gee."
_WHAT = {SUBCLUSTER: "periods or subclusters within each cluster", SUBJECT: "subjects within each cluster"}
_LEAST_UNIT_SHARE = 0.1


class WorkingCorrelation(NamedTuple):
    """
    Attributes:
        corr: The structure as a table needs it.
        columns: Those that place a row within its cluster.
        names: Of its parameters, where the table decides them.
        notes: On how it was adapted.
    """

    corr: Correlation
    columns: Mapping[str, np.ndarray]
    names: Sequence[str] = ()
    notes: Sequence[str] = ()


def read_correlation(corr: Correlation, sample: Sample, p: int) -> WorkingCorrelation:
    cluster, notes, periods = sample.clusters()[0], list[str](), None
    sizes, time, pairs, what = np.bincount(cluster), None, dict[str, int](), f"corr={corr.name!r}"
    if corr.pairwise:
        require_pairs_fit(sizes.max(), what, "Use 'exchangeable' or 'ar1', whose work follows the rows.")
    if isinstance(corr, FixedMatrix) and "time" not in sample.roles and (sizes == len(corr.values)).all():
        notes.append("Without time=, the fixed correlation follows the order of each cluster's rows.")
    elif corr.needs_time:
        time, counting = distinct_times(sample, what)
        notes += counting
    elif "time" in sample.roles:
        notes.append(f"The {corr.name} working correlation does not depend on time.")

    if isinstance(corr, ContinuousAR1) and sizes.max() == 1:
        corr = AR1()  # which can do without pairs
    elif time is not None and isinstance(corr, AR1) and sizes.max() > 1:
        share = float(np.mean(np.abs(_neighbour_gaps(time, cluster)[0] - 1) <= TIME_TOLERANCE))
        if lacks_unit_gaps(share, _pairs_at_lag(time, cluster, 1), p):
            corr = ContinuousAR1()
            notes.append(instead(f"Too few neighbouring visits are one unit apart ({share:.0%})", corr))

    if isinstance(corr, FixedExchangeable):
        require_exchangeable_bounds(corr.value, sizes.max(), "fixed")
    elif isinstance(corr, ByPeriod):
        corr, pairs, periods = _by_period(corr, sample, cluster)
        notes += periods.notes
    elif isinstance(corr, Exchangeable):
        pairs = {"exchangeable": _pairs_in(cluster)}
    elif time is not None and isinstance(corr, AR1 | MDependent):
        if isinstance(corr, MDependent) and corr.m >= sizes.max() * 100:
            raise DataError(f"m={corr.m} is far beyond the largest cluster, of {sizes.max()} rows. Lower it.")
        pairs = {f"lag {lag}": _pairs_at_lag(time, cluster, lag) for lag in range(1, getattr(corr, "m", 1) + 1)}
    elif time is not None and isinstance(corr, Unstructured):
        points, time = time_points(time)
        labels = _visit_names(sample.roles["time"], time, points)
        corr, pairs = replace(corr, time_points=len(points)), pairs_by_wave(time, cluster, labels)
    elif time is not None and isinstance(corr, FixedMatrix):
        points, time = np.unique(time, return_inverse=True)
        if len(points) != len(corr.values):
            raise DataError(
                f"The fixed correlation has {len(corr.values)} rows, but there are {len(points)} distinct times."
            )

    least = p if corr.has_moments else 0
    if scarce := [name for name, count in pairs.items() if lacks_pairs(corr, count, sizes.max(), least)]:
        reason = f"The correlation {listing(scarce)} rests on {counted(pairs[scarce[0]], 'pair')} of rows"
        reason += f", and needs more than the {p} coefficients" * corr.has_moments
        if corr.fallback is None or not all(pairs[name] for name in scarce):
            rescale = " Lags count units of time, so rescale it to put visits one apart." * isinstance(corr, MDependent)
            raise DataError(f"{reason}.{rescale} {USE_INDEPENDENCE}")
        notes.append(instead(reason, corr := corr.fallback))
    if isinstance(corr, MMRM):
        require_room_for(corr, len(sizes), p)
    if unneeded := [name for name, count in pairs.items() if count == 0]:
        notes.append(f"No cluster has a pair of rows for the correlation {listing(unneeded)}, which plays no part.")
    columns = timing_columns(sample, time) | ({SUBCLUSTER: periods.values} if periods else {})
    return WorkingCorrelation(corr, columns, list(pairs), notes)


def labelled_blocks(corr: Correlation, names: Sequence[str]) -> dict[str, Coefficients]:
    """Its block by its `names`, and that of MMRM, which may take over."""
    if not isinstance(corr, Unstructured):
        return {"corr": Coefficients(names)} if names else {}
    pairs = itertools.combinations_with_replacement(visits_in(names), 2)
    return {"corr": Coefficients(names), MMRM.block: Coefficients([":".join(pair) for pair in pairs])}


def visits_in(pairs: Sequence[str]) -> list[str]:
    return list(dict.fromkeys(visit for pair in pairs for visit in pair.split(":")))


def require_room_for(corr: MMRM, clusters: int, p: int) -> None:
    """REML sees all clusters at once, so every Ω_i is formed."""
    size = p + (squares := (corr.time_points or 0) ** 2) // 2
    require_memory(8 * clusters * size * (3 * size + 2 * squares), "corr='mmrm'", "Use fewer visits, or corr='car1'.")


def require_roles(corr: Correlation, roles: Mapping[str, object]) -> None:
    """`roles` has every column that the model can take, with None where it is not given."""
    for role, what in _WHAT.items():
        if role in corr.roles and role not in roles:
            models = ", ".join(models_taking(role))
            raise DataError(
                f"The {corr.name} correlation is offered by {models} and Regression. Use 'exchangeable' here."
            )
        if role in corr.roles and roles[role] is None:
            raise DataError(f"corr={corr.name!r} needs {role}=, the column of {what}.")
    if roles.get(SUBJECT) is not None and SUBJECT not in corr.roles:
        raise DataError("subject applies only to corr='cohort'. For repeated visits alone, subjects are the cluster=.")


def timing_columns(sample: Sample, time: np.ndarray | None = None) -> dict[str, np.ndarray]:
    """`time` is what the working correlation needs, if anything."""
    columns = {} if time is None else {"time": time}
    if time is None and "time" in sample.roles and not sample.are_rows:
        columns[VISIT] = visit_labels(sample)
    return columns | {
        role: kinds.codes_of(sample.roles[role])[0].astype(float) for role in _WHAT if role in sample.roles
    }


def visit_labels(sample: Sample) -> np.ndarray:
    """Numbers that are equal for the same visit. Any labels serve, since no distance is taken."""
    try:
        return visit_times(sample.roles["time"], sample.clusters()[0]).values
    except DataError:
        return pd.factorize(sample.roles["time"].astype(str))[0].astype(float)


def distinct_times(sample: Sample, what: str, times: Times | None = None) -> Times:
    """Those of the sample, unless they are given, which `what` needs to differ within each cluster."""
    if "time" not in sample.roles:
        raise DataError(f"{what} needs to know when each row was observed. Give time=, the column of visit times.")
    cluster, labels = sample.clusters()
    times = times or visit_times(sample.roles["time"], cluster)
    gaps, owners = _neighbour_gaps(times.values, cluster)
    if (tied := gaps <= TIME_TOLERANCE * min(1, gaps.max(initial=0))).any():
        raise DataError(
            f"{sample.roles['time'].name!r} has tied times in cluster {listing(labels[owners[tied]])}, but "
            f"{what} needs distinct times in a cluster. Remove repeated rows. For many rows in each period, as in a "
            "stepped wedge, gee has corr='nested', 'decay' or 'cohort', which take the period as subcluster. Or use "
            "corr='exchangeable'."
        )
    return times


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


def _visit_names(column: pd.Series, wave: np.ndarray, points: np.ndarray) -> list[str]:
    """A visit's own label or date, if it has just one, or else its time."""
    if not kinds.is_numeric(column) and column.nunique() == len(points):
        labels = [str(each).removesuffix(" 00:00:00") for each in column.iloc[np.unique(wave, return_index=True)[1]]]
        if not any(":" in label for label in labels):
            return labels
    return named_times(points)


def named_times(points: np.ndarray) -> list[str]:
    short = [f"{point:g}" for point in points]
    return short if len(set(short)) == len(short) else [f"{point:.15g}" for point in points]


def pairs_by_wave(wave: np.ndarray, cluster: np.ndarray, points: Sequence[str]) -> dict[str, int]:
    seen = np.zeros((cluster.max() + 1, len(points)))
    seen[cluster, wave] = 1
    together = seen.T @ seen
    return {f"{points[j]}:{points[k]}": int(together[j, k]) for j, k in itertools.combinations(range(len(points)), 2)}


def has_whole_gaps(time: np.ndarray, cluster: np.ndarray) -> bool:
    gaps = _neighbour_gaps(time, cluster)[0]
    return bool((np.abs(gaps - gaps.round()) <= TIME_TOLERANCE).all())


def _neighbour_gaps(time: np.ndarray, cluster: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The time from each visit to the next in its cluster, and that cluster."""
    order = np.lexsort((time, cluster))
    within = np.diff(cluster[order]) == 0
    return np.diff(time[order])[within], cluster[order][1:][within]


def _pairs_at_lag(time: np.ndarray, cluster: np.ndarray, lag: int) -> int:
    keys = np.sort(cluster + 1j * time)  # complex numbers sort by cluster, then by time
    found = keys[np.searchsorted(keys, keys + 1j * (lag - TIME_TOLERANCE)).clip(max=len(keys) - 1)]
    return int((np.abs(found - keys - 1j * lag) <= TIME_TOLERANCE).sum())


def lacks_unit_gaps(share: float | Array, pairs: int | Array, p: int) -> bool | Array:
    """Whether AR(1) must be estimated from all neighbouring visits. `pairs` are those one unit apart."""
    return (share < _LEAST_UNIT_SHARE) | (pairs <= p)


def lacks_pairs(corr: Correlation, pairs: int | Array, largest: int | Array, p: int) -> bool | Array:
    """For one parameter. With no pairs at all it may play no part. `largest` is the size of a cluster."""
    return (pairs <= p) & ((pairs > 0) | ((largest > 1) & (not isinstance(corr, Unstructured | ByPeriod))))


def _by_period(corr: ByPeriod, sample: Sample, cluster: np.ndarray) -> tuple[ByPeriod, dict[str, int], Times]:
    """With the pairs of rows behind each correlation, and the periods as numbers."""
    require_roles(corr, sample.formula.roles)
    column = sample.roles[SUBCLUSTER]
    periods = visit_times(column, cluster) if isinstance(corr, Decay) else Times(1.0 * kinds.codes_of(column)[0])
    cell = crossed([cluster, np.unique(periods.values, return_inverse=True)[1]])
    firsts, within, every = np.unique(cell, return_index=True)[1], _pairs_in(cell), _pairs_in(cluster)
    most, pairs = int(np.bincount(cluster[firsts]).max()), {"within": within, "between": every - within}
    if isinstance(corr, Nested):
        return replace(corr, most=1 << (most - 1).bit_length()), pairs, periods
    if most > PAIRWISE_ROWS:
        raise DataError(
            f"corr={corr.name!r} works on every pair of periods, and a cluster has {most:,}, over the limit of "
            f"{PAIRWISE_ROWS:,}. Group them, or use corr='nested'."
        )
    if isinstance(corr, Decay):
        gaps = _neighbour_gaps(periods.values[firsts], cluster[firsts])[0]
        if not len(gaps) or (not within and most == 2 and np.ptp(gaps) == 0):
            raise DataError(
                f"All pairs of rows are equally far apart in {column.name!r}, so no decay can be estimated. Use "
                "corr='exchangeable'."
            )
        return replace(corr, most=most), {}, periods
    person = crossed([cluster, kinds.codes_of(subject := sample.roles[SUBJECT])[0]])
    if (twice := pd.MultiIndex.from_arrays([cell, person]).duplicated()).any():
        raise DataError(
            f"A subject of {subject.name!r} has several rows in one period of {column.name!r}, in "
            f"{kinds.rows_of(subject, twice)}. Give each subject a label of its own, and one row in a period."
        )
    pairs = {"period": within, "subject": _pairs_in(person), "neither": every - within - _pairs_in(person)}
    return replace(corr, most=most), pairs, periods


def _pairs_in(groups: np.ndarray) -> int:
    return int(((sizes := np.bincount(groups)) * (sizes - 1) // 2).sum())


def bias_from_gaps(sample: Sample, weights: np.ndarray) -> list[str]:
    """For the rows used, under a working correlation."""
    cluster = sample.clusters()[0]
    varies = centred_within(weights[:, None], cluster)[:, 0] != 0
    if not (varies & sample.beside_a_gap).any():
        return []
    return [
        "The weights vary within clusters that have lost rows. If they stand for the chance of being seen, this "
        "working correlation biases the estimates: use corr='independence', or dropout_gee."
    ]


def instead(reason: str, fallback: Correlation) -> str:
    how = {
        "car1": "the AR(1) correlation is estimated from all neighbouring visits",
        "mmrm": "each visit gets a variance of its own, and REML estimates the covariance",
        "stationary": 'the correlations are estimated with no "− p", like those of Stata and R\'s gee',
    }
    return f"{reason}, so {how[fallback.name]}, as corr={fallback.name!r}."


def require_exchangeable_bounds(alpha: float, largest: int, kind: str) -> None:
    if not (lower := -1 / max(largest - 1, 1)) < alpha < 1:
        raise UnsolvableError(
            f"The working correlation is not positive definite: the {kind} exchangeable correlation is {alpha:.4g}, "
            f"but in a cluster of {largest:,} rows it must lie between the bounds {lower:.4g} and 1. "
            f"{USE_INDEPENDENCE}"
        )
