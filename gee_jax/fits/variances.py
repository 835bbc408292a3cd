"""Runs the inference kernels for a fit, and says in words what went wrong."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from jax import Array

from gee_jax.engine.solution import Solution
from gee_jax.errors import DataError, counted, listing, warn
from gee_jax.fits.estimates import Estimates
from gee_jax.fits.kernels import Kernel
from gee_jax.fits.refitting import failure_counts, run_refits
from gee_jax.inference.analysis import Analysis, Method
from gee_jax.inference.covariances import UserCovariance
from gee_jax.inference.low_rank import LowRank
from gee_jax.inference.method import Covariance, Need
from gee_jax.inference.record import Record
from gee_jax.inference.refits import Bootstrap, Refitting
from gee_jax.inference.sandwiches import MINQUE_ROWS, FayGraubard, reaches_bound
from gee_jax.limits import require_memory
from gee_jax.types import Flags


class Variances(NamedTuple):
    matrices: list[np.ndarray]  # one for each method
    df: list[np.ndarray]
    concerns: list[str]


def variances(
    estimates: Estimates,
    methods: Sequence[Method],
    contrasts: np.ndarray,
    names: Sequence[str],
    *,
    tests: bool = True,
    restricted: bool = False,
) -> Variances:
    """Each method's covariance and df for some contrasts. Every concern is also issued as a warning.

    Args:
        estimates: The fit.
        methods: The methods.
        contrasts: On the solver's reported parameters.
        names: The contrasts' names, for messages.
        tests: False when only the covariances are wanted.
        restricted: True for a score test, whose fit holds the contrasts fixed.
    """
    solution = estimates.solution
    covs = list(dict.fromkeys(method.cov for method in methods))
    for method in methods:
        method.check(solution)
        if reason := count_refusal(estimates, method):
            raise DataError(reason)
    if tests and any(method.df.kernel for method in methods):
        q, p = contrasts.shape
        require_memory(64 * q * p**2, f"The df of {q:,} contrasts in {p:,} coefficients", "Use df='clusters'.")
    matrices, concerns = estimates.covariances(covs, contrasts)
    for cov in covs:
        if isinstance(cov, UserCovariance) and cov not in matrices:
            rows = contrasts @ np.linalg.inv(estimates.reported_basis)
            matrices[cov] = rows @ np.asarray(cov.checked(estimates.as_the_user_sees_it())) @ rows.T
            if not np.isfinite(matrices[cov]).all():
                concerns.append(f"The covariance {cov.name!r} returned values that are not finite.")
    computed = tuple(cov for cov in covs if cov not in matrices)
    refits = {cov.name: run_refits(estimates, cov) for cov in computed if isinstance(cov, Refitting)}
    # Looking for leverage of one needs every Ω_i, which a large fit's plain covariance does not otherwise need.
    screened = not restricted and any(
        cov.name != "model" and (tests or cov.deletes_clusters or solution.stored_omegas is not None) for cov in covs
    )
    basis = estimates.reported_basis if any(isinstance(cov, FayGraubard) for cov in covs) else None
    request = _Request(computed, tuple(methods) if tests else (), screened, restricted)
    low_rank = estimates.low_rank if screened or restricted else None
    scores_suffice = not (tests or screened or restricted) and all(cov.name == "sandwich" for cov in computed)
    found = (_kernels.in_numpy if scores_suffice else _kernels)(solution, low_rank, contrasts, basis, refits, request)

    matrices |= dict(zip(computed, map(np.array, found.matrices), strict=True))
    df = [np.array(values) for values in found.df]
    alone = (
        np.asarray(found.carriers)[estimates.clusters.slots]
        if screened
        else np.zeros((len(estimates.clusters.slots), len(names)), bool)
    )
    if alone.any():
        concerns.append(
            f"Leverage of one: {listing(np.array(names, dtype=object)[alone.any(0)])} cannot be estimated without "
            f"cluster {estimates.clusters.naming(alone.any(1))}. Residuals say nothing of that cluster's "
            "variance, so a plain sandwich is too small, and corrections and tests are NaN. Drop or merge such terms."
        )
    for cov, flag in zip(computed, found.flags, strict=True):
        concerns += _flag_concerns(estimates, cov, flag, refits)
    certain = np.zeros(len(names), bool)
    empirical = [cov for cov in computed if Need.INFORMATION not in cov.needs]
    if empirical and not restricted:
        certain = estimates.resolution.is_zero(contrasts) & ~alone.any(0)
        for cov in empirical:
            matrices[cov][certain, :] = matrices[cov][:, certain] = 0
        if (doubtful := certain & contrasts.any(1)).any():
            concerns.append(
                f"The standard error of {listing(np.array(names, dtype=object)[doubtful])} is zero to rounding, so "
                "there is no test or interval. No cluster's data move it."
            )
    for cov in covs:
        concerns += _check_matrix(matrices[cov], cov, np.array(names, dtype=object), alone.any(0), cov not in computed)
    for method, values in zip(methods, df, strict=False):
        if (
            lost := np.isnan(values)
            & ~alone.any(0)
            & ~certain
            & contrasts.any(1)
            & np.isfinite(np.diag(matrices[method.cov]))
        ).any():
            concerns.append(
                f"df={method.df.name!r} does not exist for {listing(np.array(names, dtype=object)[lost])}, so its "
                "tests are NaN. Use df='clusters'."
            )
    concerns = list(dict.fromkeys(concerns))
    for concern in concerns:
        warn(concern)
    return Variances([matrices[method.cov] for method in methods], df, concerns)


def count_refusal(estimates: Estimates, method: Method) -> str | None:
    """Why a method does not exist at this fit's numbers of clusters, rows and coefficients."""
    clusters, rows, p = len(estimates.sizes), estimates.sizes.sum(), len(estimates.layout.reported)
    cov, df = method.cov.name, method.df.name
    if cov == "minque" and estimates.sizes.max() > 1:
        return "cov='minque' needs one row per cluster. With clusters, use 'kc_smooth'."
    if cov == "minque" and rows > MINQUE_ROWS:
        return f"cov='minque' solves an N × N system, and is limited to {MINQUE_ROWS:,} rows. Use 'kc_smooth'."
    too_few = clusters <= p and (cov in ("hc1", "mbn") or cov.startswith("jackknife"))
    if too_few or (df == "residual" and int(estimates.solution.residual_df) <= 0) or (df == "rows" and rows <= p):
        return (
            f"{method.name!r} needs more clusters than coefficients, but there are {clusters} and {p}. "
            "Use fewer terms, or cov='md' with df='fg'."
        )
    return None


Refits = dict[str, tuple[np.ndarray, np.ndarray]]


class _Found(NamedTuple):
    matrices: list[Array]
    df: list[Array]
    carriers: Array | None
    flags: list[Array | None]  # for each covariance, where it met trouble


class _Request(NamedTuple):
    covs: tuple[Covariance, ...]
    methods: tuple[Method, ...]
    screened: bool
    restricted: bool


@Kernel
def _kernels(
    solution: Solution,
    low_rank: LowRank | None,
    contrasts: Array,
    basis: Array | None,
    refits: dict[str, tuple[Array, Array]],
    request: _Request,
) -> _Found:
    record = Record(solution, low_rank, basis, contrasts if request.restricted else None, refits)
    analysis = Analysis(record, contrasts)

    def flag(cov: Covariance) -> Array | None:
        if isinstance(cov, Refitting):
            return cov.failed(record, refits[cov.name][1])
        return record.each(partial(reaches_bound, cov)) if isinstance(cov, FayGraubard) else None

    return _Found(
        [analysis.matrix(cov) for cov in request.covs],
        [analysis.df(method) for method in request.methods],
        analysis.carriers if request.screened else None,
        [flag(cov) for cov in request.covs],
    )


def _flag_concerns(estimates: Estimates, cov: Covariance, raised: Array | None, refits: Refits) -> list[str]:
    if not (flag := np.asarray(False if raised is None else raised)).any():
        return []
    if isinstance(cov, FayGraubard):
        terms = np.array(estimates.parameters.labels, dtype=object)[estimates.layout.reported][flag.any(0)]
        return [
            f"The Fay-Graubard bound of {cov.bound:g} was reached for {listing(terms)} in cluster "
            f"{estimates.clusters.naming(flag[estimates.clusters.slots].any(1))}, which can inflate every standard "
            "error. Centre the covariates, or use cov='kc'."
        ]
    causes = failure_counts(refits[cov.name][1][flag])
    if isinstance(cov, Bootstrap):
        return [
            f"{flag.sum():,} of {len(flag):,} bootstrap refits failed ({causes}; resamples "
            f"{listing(np.flatnonzero(flag))}) and were left out, so the variance may be too small. Use cov='md'."
        ]
    return [
        f"{counted(flag.sum(), 'jackknife refit')} failed ({causes}), without cluster "
        f"{estimates.clusters.naming(flag[estimates.clusters.slots])}. The covariance is NaN. "
        "Use cov='jackknife_approx'."
    ]


def _check_matrix(matrix: np.ndarray, cov: Covariance, names: np.ndarray, alone: Flags, given: bool) -> list[str]:
    """Blanks negative variances in place, and explains missing ones that nothing else has."""
    variance, concerns = np.diag(matrix).copy(), []
    if (negative := variance < 0).any():
        matrix[negative, :] = matrix[:, negative] = np.nan
        concerns.append(
            f"The {cov.name} variance is negative for {listing(names[negative])}, and is reported as NaN. "
            "Use another covariance, such as 'md'."
        )
    if (missing := ~np.isfinite(variance) & ~alone).any() and not isinstance(cov, Refitting) and not given:
        reason = (
            "Its linear system is singular, or the model is no regression"
            if cov.name == "minque"
            else "Some cluster has a leverage above one, so I − L_i has no real root"
        )
        concerns.append(f"The {cov.name} variance does not exist for {listing(names[missing])}. {reason}. Use 'md'.")
    return concerns
