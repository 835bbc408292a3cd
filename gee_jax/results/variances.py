"""Runs the inference kernels for a fit, and blanks the results that do not exist."""

from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from jax import Array
from jaxtyping import PyTree

from gee_jax.engine.solution import Solution, Status, are_worth_storing, given_solution
from gee_jax.errors import DataError, listing, warn
from gee_jax.inference.analysis import Analysis
from gee_jax.inference.contract import SANDWICH, CovarianceMethod, Need
from gee_jax.inference.custom import SHOWN
from gee_jax.inference.matrices import LowRank
from gee_jax.inference.pairs import Method
from gee_jax.inference.record import Record
from gee_jax.limits import require_memory
from gee_jax.results.estimates import Estimates
from gee_jax.results.inputs import FitReader
from gee_jax.results.kernels import Kernel
from gee_jax.results.recommendation import cautions_on_auto
from gee_jax.results.refusals import fitted_to, refusal
from gee_jax.types import Flags

_WORTH_A_NOTE, _WORTH_A_WARNING = 0.95, 0.8


class Variances(NamedTuple):
    matrices: list[np.ndarray]  # one for each method
    df: list[np.ndarray]
    concerns: list[str]
    missing: list[np.ndarray] | None = None  # for a pooled fit, the fractions of missing information


def variances(
    estimates: Estimates,
    methods: Sequence[Method],
    contrasts: np.ndarray,
    names: Sequence[str],
    *,
    tests: bool = True,
    restricted: bool = False,
    shifts: np.ndarray | None = None,
    quiet: bool = False,
) -> Variances:
    """Each method's covariance and df for some contrasts.

    Args:
        estimates: The fit.
        methods: The methods.
        contrasts: On the solver's reported parameters.
        names: The contrasts' names, for messages.
        tests: False when only the covariances are wanted.
        restricted: True for a score test, whose fit holds the contrasts fixed.
        shifts: Each slot's further influence on the contrasts.
        quiet: Otherwise every concern is also issued as a warning, and notes are added.
    """
    methods, by_solution = [fitted_to(estimates, method) for method in methods], dict[tuple[bool, bool], list[Method]]()
    if tests or not all(method.cov.is_plain for method in methods) or _hints_at_leverage_one(estimates):
        estimates.store_omegas()
    for method in methods:
        if reason := refusal(estimates, method):
            raise DataError(reason)
        is_wider = method.cov.on_whole_stack and estimates.whole_stack is not estimates
        is_apart = not method.cov.allows_partialling and bool(estimates.switched)
        by_solution.setdefault((is_wider, is_apart), []).append(method)
    matrices, df, concerns = dict[Method, np.ndarray](), dict[Method, np.ndarray](), list[str]()
    for (is_wider, _), own in by_solution.items():
        solved = estimates.whole_stack if is_wider else estimates
        on_solved = contrasts @ estimates.layout.within(solved.layout) if is_wider else contrasts
        found = _on_one_solution(solved, own, on_solved, np.array(names, dtype=object), tests, restricted, shifts)
        matrices |= dict(zip(own, found.matrices, strict=True))
        df |= dict(zip(own, found.df, strict=False))
        concerns = list(dict.fromkeys([*concerns, *found.concerns]))
    concerns += cautions_on_auto(estimates) if any(method.is_auto for method in methods) else []
    if not quiet:
        for concern in concerns:
            warn(concern)
        for cov in dict.fromkeys(method.cov for method in methods):
            concerns += [*cov.notes(FitReader(estimates)), *_joined_factor(estimates, cov, _WORTH_A_NOTE)]
        concerns += estimates.leverage_notes if _may_switch(methods, tests) else []
    return Variances([matrices[m] for m in methods], [df[m] for m in methods if tests], concerns)


def _hints_at_leverage_one(estimates: Estimates) -> bool:
    """What one cluster alone determines, it fits exactly. Some combination of the scores is then zero in all."""
    if estimates.solution.stored_omegas is not None or not are_worth_storing(*estimates.solution.scores.shape):
        return False  # there is nothing to store
    resolution = estimates.resolution
    with np.errstate(all="ignore"):
        scaled = resolution.covariance / np.outer(resolution.spread, resolution.spread)
    return bool(not np.isfinite(scaled).all() or resolution.zero_errors.any() or np.linalg.eigvalsh(scaled)[0] < 1e-8)


def _may_switch(methods: Sequence[Method], tests: bool) -> bool:
    return any((method if tests else Method.resolve(method.cov, "normal")).may_switch for method in methods)


def _on_one_solution(
    estimates: Estimates,
    methods: Sequence[Method],
    contrasts: np.ndarray,
    names: np.ndarray,
    tests: bool,
    restricted: bool,
    shifts: np.ndarray | None,
) -> Variances:
    fit, covs = FitReader(estimates, contrasts if restricted else None), list(dict.fromkeys(m.cov for m in methods))
    if tests and any(method.df.kernel for method in methods):
        q, p = contrasts.shape
        require_memory(64 * q * p**2, f"The df of {q:,} contrasts in {p:,} coefficients", "Use df='clusters'.")
    matrices, concerns = estimates.covariances(covs, contrasts)
    for cov in covs:
        if cov not in matrices and (matrix := cov.matrix_for(fit, contrasts)) is not None:
            matrices[cov] = matrix
            if not np.isfinite(matrix).all():
                concerns.append(f"The covariance {cov.name!r} returned values that are not finite.")
    computed = tuple(cov for cov in covs if cov not in matrices)
    # Looking for leverage of one needs every Ω_i, which a large fit's plain covariance does not otherwise need.
    screened = not restricted and any(
        cov.reads_scores and (tests or cov.deletes_clusters or fit.solution.stored_omegas is not None) for cov in covs
    )
    # What a user's matrix or resampling does to a cluster's influence is unknown, so theirs stay plain.
    shifted = () if shifts is None else tuple(cov if cov in computed else SANDWICH for cov in covs)
    request = _KernelTask(computed, tuple(methods) if tests else (), screened, restricted, shifted)
    inputs = [cov.inputs_for(fit) for cov in computed]
    found = _run(estimates, contrasts, inputs, request, shifts, _may_switch(methods, tests))

    matrices |= dict(zip(computed, map(np.array, found.matrices), strict=True))
    matrices |= {cov: matrices[cov] + np.asarray(more) for cov, more in zip(covs, found.added, strict=False)}
    df = [np.array(values) for values in found.df]
    by_cluster = np.asarray(found.leverage_one) if screened else np.zeros((1, len(names)), bool)
    if (alone := by_cluster.any(0)).any():
        concerns.append(
            f"Leverage of one: {listing(names[alone])} cannot be estimated without cluster "
            f"{fit.naming(by_cluster.any(1))}. Residuals say nothing of that cluster's variance, so a plain sandwich "
            "is too small, and corrections and tests are NaN. Drop or merge such terms."
        )
    elif tests and not restricted:
        alone = _resting_on_one_way(estimates, contrasts, names, concerns)
        df = [np.where(alone, np.nan, values) for values in df]
    for cov, trouble in zip(computed, found.trouble, strict=True):
        concerns += cov.warnings(fit, np.asarray(trouble)) if trouble is not None and np.asarray(trouble).any() else []
    certain = np.zeros(len(names), bool)
    if not restricted and (empirical := [cov for cov in computed if Need.INFORMATION not in cov.needs]):
        certain = estimates.resolution.is_zero(contrasts) & ~alone
        for cov in empirical:
            matrices[cov][certain, :] = matrices[cov][:, certain] = 0
        if (doubtful := certain & contrasts.any(1)).any():
            concerns.append(
                f"The standard error of {listing(names[doubtful])} is zero to rounding, so there is no test or "
                "interval. No cluster's data move it."
            )
    for cov in covs:
        concerns += cov.cautions(fit.solution.solved is not None and fit.solution.solved.problem.has_steps)
        concerns += _joined_factor(estimates, cov, _WORTH_A_WARNING)
        concerns += _check_matrix(matrices[cov], cov, names, alone | (cov not in computed))
    for method, values in zip(methods, df, strict=False):
        testable = ~alone & ~certain & contrasts.any(1) & np.isfinite(np.diag(matrices[method.cov]))
        if (lost := np.isnan(values) & testable).any():
            concerns.append(
                f"df={method.df.name!r} does not exist for {listing(names[lost])}, so its tests are NaN. "
                "Use df='clusters'."
            )
    return Variances([matrices[method.cov] for method in methods], df, concerns)


def _joined_factor(estimates: Estimates, cov: CovarianceMethod, least: float) -> list[str]:
    """`least` is the ratio of K − p to a part's own, below which to speak."""
    sizes = Counter[tuple[str, ...]]()
    for block in estimates.layout.blocks:
        sizes[block.part] += block.size * (not block.nuisance)
    clusters, p = len(estimates.sizes), sizes.total()
    if cov.factor_makes_errors is None or clusters - p > least * (clusters - min(sizes.values())):
        return []
    return [
        f"The factor of cov={cov.name!r} counts all {p} coefficients of the joined fits, so its standard errors are "
        f"{cov.factor_makes_errors} than each fit's own. Use 'md' or 'kc'."
    ]


def _check_matrix(matrix: np.ndarray, cov: CovarianceMethod, names: np.ndarray, explained: Flags) -> list[str]:
    """Blanks negative variances in place, and explains missing ones that nothing else has."""
    variance, concerns = np.diag(matrix).copy(), cov.matrix_warnings(matrix)
    if (negative := variance < 0).any():
        matrix[negative, :] = matrix[:, negative] = np.nan
        concerns.append(
            f"The {cov.name} variance is negative for {listing(names[negative])}, and is reported as NaN. "
            f"{cov.if_negative}"
        )
    if (missing := ~np.isfinite(variance) & ~explained).any() and cov.if_missing:
        concerns.append(f"The {cov.name} variance does not exist for {listing(names[missing])}. {cov.if_missing}")
    return concerns


class _KernelTask(NamedTuple):
    covs: tuple[CovarianceMethod, ...]
    methods: tuple[Method, ...]
    screened: bool
    restricted: bool
    shifted: tuple[CovarianceMethod, ...] = ()  # the methods that sum up any shifts


class _KernelResults(NamedTuple):
    matrices: list[Array]
    df: list[Array]
    leverage_one: Array | None
    trouble: list[Array | None]
    added: list[Array]  # what the shifts add, under each method that sums them


def _run(
    estimates: Estimates,
    contrasts: np.ndarray,
    inputs: list[PyTree],
    request: _KernelTask,
    shifts: np.ndarray | None,
    may_switch: bool,
) -> _KernelResults:
    basis = None if estimates.parameters.basis is None else estimates.reported_basis
    solution, arguments = estimates.solution, (contrasts, basis, inputs, request, shifts)
    if switched := may_switch and estimates.switched:
        solution = estimates.for_leverages[0]
    parts = (*request.covs, *(part for method in request.methods for part in (method.cov.parent, method.df)))
    if any(part.is_users for part in parts):  # their code is never compiled here, so nothing can go stale
        require_memory(64 * solution.scores.size * len(solution.bread), "A method of your own", "Use a built-in one.")
        shown = estimates.as_the_user_sees_it(), estimates.clusters.slots
        return _kernels.in_numpy(replace(solution, stored_omegas=solution.omegas), None, *arguments, shown)
    if request.screened or request.restricted:
        return _kernels(solution, None if switched else estimates.low_rank, *arguments)
    if request.methods or not all(cov.is_plain for cov in request.covs):
        return _kernels(solution, None, *arguments)
    # The check for zero errors forms the sandwich anyway. Unless that lost digits, no influence is needed.
    exists = np.asarray(solution.status) == Status.CONVERGED and np.count_nonzero(estimates.sizes) > 1
    is_whole = len(request.covs) == 1 and estimates.clusters.cells is None and shifts is None
    if exists and is_whole and estimates.resolution.is_precise(contrasts):
        return _KernelResults([contrasts @ estimates.resolution.covariance @ contrasts.T], [], None, [None], [])  # type: ignore[list-item]
    return _kernels.in_numpy(solution, None, *arguments)


@Kernel
def _kernels(
    solution: Solution,
    low_rank: LowRank | None,
    contrasts: Array,
    basis: Array | None,
    inputs: list[PyTree],
    request: _KernelTask,
    shifts: Array | None = None,
    shown: tuple[Solution, np.ndarray] | None = None,
) -> _KernelResults:
    prepared = zip((SHOWN, *request.covs), (shown, *inputs), strict=True)
    given: dict[Hashable, PyTree] = {key: value for key, value in prepared if value is not None}
    record = Record(solution, low_rank, basis, contrasts if request.restricted else None, given)
    analysis = Analysis(record, contrasts)
    return _KernelResults(
        [analysis.matrix(cov) for cov in request.covs],
        [analysis.df(method) for method in request.methods],
        analysis.leverage_one if request.screened else None,
        [cov.trouble(record) for cov in request.covs],
        [] if shifts is None else [cov.added_by(record, analysis.contrasts, shifts) for cov in request.shifted],
    )


def _resting_on_one_way(
    estimates: Estimates, contrasts: np.ndarray, names: np.ndarray, concerns: list[str]
) -> np.ndarray:
    """Flags the contrasts that rest on one cluster of some way, though on no single cell, and adds to `concerns`."""
    solution, cells, slots = estimates.solution, estimates.clusters.cells, estimates.clusters.slots
    lost = np.zeros(len(names), bool)
    if cells is None or solution.stored_omegas is None:
        return lost
    for way, codes in cells.codes.items():
        scores, omegas, sizes = (
            pd.DataFrame(np.asarray(each)[slots].reshape(len(slots), -1))
            .groupby(codes)
            .sum()
            .to_numpy()
            .reshape(-1, *each.shape[1:])
            for each in (solution.scores, solution.stored_omegas, solution.sizes)
        )
        merged = given_solution(solution.layout, np.asarray(solution.flat), scores, omegas, sizes, solution.residual_df)
        alone = np.asarray(_kernels(merged, None, contrasts, None, [], _KernelTask((), (), True, False)).leverage_one)
        if alone.any():
            concerns.append(
                f"Leverage of one: {listing(names[alone.any(0)])} cannot be estimated without "
                f"{way} {listing(cells.labels[way][alone.any(1)])}, so the sandwich is too small and tests are NaN."
            )
        lost |= alone.any(0)
    return lost


def variances_of(
    estimates: Estimates,
    methods: Sequence[Method],
    weights: np.ndarray,
    names: Sequence[str],
    *,
    tests: bool = True,
    quiet: bool = False,
) -> Variances:
    """`weights` has a row for each combination."""
    found = [
        variances(part, methods, part.slopes(weights), names, tests=tests, shifts=part.shifts(weights), quiet=quiet)
        for part in estimates.parts
    ]
    if len(found) == 1:
        return found[0]
    if any(method.df.is_joint for method in methods):
        raise DataError("df='hotelling' has no form for a pooled fit. Use df='satterthwaite'.")
    count = len(found)
    between = (1 + 1 / count) * np.atleast_2d(np.cov([weights @ part.coef for part in estimates.parts], rowvar=False))
    totals = [np.mean(within, axis=0) + between for within in zip(*(each.matrices for each in found), strict=True)]
    complete = [np.mean(df, axis=0) for df in zip(*(each.df for each in found), strict=True)]
    pooled = [barnard_rubin(np.diag(between), np.diag(v), df, count) for v, df in zip(totals, complete, strict=False)]
    concerns = list(dict.fromkeys(concern for each in found for concern in each.concerns))
    return Variances(totals, [df for df, _ in pooled], concerns, [missing for _, missing in pooled])


def barnard_rubin(
    between: np.ndarray, total: np.ndarray, complete_df: np.ndarray, imputations: int
) -> tuple[np.ndarray, np.ndarray]:
    """Barnard and Rubin's (1999) df, and the fraction of missing information. `between` is (1 + 1/m) B."""
    with np.errstate(all="ignore"):
        share = between / total
        observed = (1 - 2 / (complete_df + 3)) * complete_df * (1 - share)
        df = 1 / (share**2 / (imputations - 1) + 1 / observed)
    return df, share + (1 - share) * 2 / (df + 3)
