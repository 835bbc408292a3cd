"""Within-cluster resampling (Hoffman, Sen and Weinberg, 2001) and its paired form (Rieger and Weinberg, 2002)."""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from typing import TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gee_jax.engine.chunks import only
from gee_jax.engine.clusters import Group, Packed, Rows, split_by_group
from gee_jax.engine.data_problem import DataProblem
from gee_jax.engine.solution import Settings, Status, solved
from gee_jax.errors import ConvergenceError, DataError, warn, whole_number
from gee_jax.inference.analysis import Analysis
from gee_jax.inference.contract import CovarianceMethod
from gee_jax.inference.covariances import COVARIANCES
from gee_jax.inference.record import Record
from gee_jax.inference.refits import failure_counts
from gee_jax.models.cluster_size import Resamplable
from gee_jax.report.progress import in_batches
from gee_jax.results.estimates import Estimates
from gee_jax.solver.solve import MAX_STEPS, Solver
from gee_jax.tracing.compilation import Compiled

_ADVICE = "Use the weighted equation: leave resamples out."

T = TypeVar("T")
# The change in the estimates, its outer product, and each covariance.
_Sums: TypeAlias = tuple[T, T, list[T]]


@dataclass(frozen=True)
class Resampled(Estimates):
    """The mean of the resamples' estimates. Each covariance is their mean covariance less their estimates' covariance.

    The degrees of freedom come from the weighted equation that resampling approaches.
    """

    resamples: int = 0
    seed: int = 0
    # The covariances so far that have names. Means and transforms share them, and a stored fit keeps them.
    named: dict[str, np.ndarray] = field(default_factory=dict)

    def covariances(
        self, covs: Sequence[CovarianceMethod], contrasts: np.ndarray
    ) -> tuple[dict[CovarianceMethod, np.ndarray], list[str]]:
        if any(cov.refits for cov in covs):
            raise DataError(f"A covariance that refits cannot be nested in resampling. {_ADVICE}")
        named = [cov for cov in covs if COVARIANCES.get(cov.name) == cov]
        size = len(self.layout.reported)  # a transform may report more parameters than the fit that it shares with
        self.kept_by_method.update({c: self.named[c.name] for c in named if len(self.named.get(c.name, ())) == size})
        if missing := [cov for cov in covs if cov not in self.kept_by_method or cov.is_users]:
            self.require_equations(f"For a resampled fit, cov={missing[0].name!r}")
            fresh = tuple(cov.afresh() for cov in missing)  # a user's code may read a variable that has changed
            self.kept_by_method.update(zip(missing, _resample(self, fresh)[1], strict=True))
        self.named.update({cov.name: self.kept_by_method[cov] for cov in named if cov.name not in self.named})
        matrices, concerns = {cov: contrasts @ self.kept_by_method[cov] @ contrasts.T for cov in covs}, []
        for cov, matrix in matrices.items():
            if (bad := ~(np.diag(matrix) > 0)).any():
                matrix[bad, :] = matrix[:, bad] = np.nan
                concerns.append(f"The {cov.name} resampling variance is negative or missing, and is NaN. {_ADVICE}")
        return matrices, concerns


def resampled(weighted: Estimates, resamples: int, seed: int) -> Resampled:
    shared = {each.name: getattr(weighted, each.name) for each in fields(weighted)}
    resamples, seed = whole_number("resamples", resamples, 2), whole_number("seed", seed, 0)
    estimates, plain = Resampled(**shared, resamples=resamples, seed=seed), COVARIANCES["sandwich"]
    mean, (matrix,), status = _resample(estimates, (plain,))
    notes = [f"Estimates are the mean over {resamples:,} within-cluster resamples."]
    if failed := np.count_nonzero(status):
        notes.append(f"{failed:,} of the resamples failed ({failure_counts(status)}) and were left out. {_ADVICE}")
        warn(notes[-1])
    point = weighted.parameters.point.copy()
    point[weighted.layout.reported] = mean
    estimates = estimates.at(point).noting(*notes)
    estimates.named[plain.name] = matrix
    return estimates


def _resample(
    estimates: Resampled, covs: tuple[CovarianceMethod, ...]
) -> tuple[np.ndarray, list[np.ndarray], np.ndarray]:
    """Keeps running sums only, so that memory does not grow with the number of resamples."""
    solution, count = estimates.solution, estimates.resamples
    centre = np.asarray(solution.flat)[estimates.layout.reported]
    number = estimates.cluster_numbers.clip(0)
    width = int(np.clip(2**20 // solution.scores.size, 1, 64))

    problem, settings = solved(solution).problem, solved(solution).settings
    basis = None if estimates.parameters.basis is None else estimates.reported_basis

    def batch(start: int) -> tuple[_Sums[np.ndarray], np.ndarray]:
        place = (np.asarray(estimates.seed), start + np.arange(width), np.asarray(count))
        return jax.device_get(_batch(problem, settings, basis, number, centre, place, covs, repeats=count))

    sums, statuses = None, []
    for part, status in in_batches(batch, count, width, "Resampling"):
        sums = part if sums is None else jax.tree.map(np.add, sums, part)
        statuses.append(status.astype(np.int8))
    status = np.concatenate(statuses)[:count]
    if (good := count - np.count_nonzero(status)) < max(2, count / 2):
        more = "Raise max_steps. " * bool(settings.max_steps < MAX_STEPS and (status == Status.STEP_LIMIT).any())
        raise ConvergenceError(f"Most resamples could not be fitted ({failure_counts(status)}). {more}{_ADVICE}")
    assert sums is not None
    first, second, matrices = sums
    spread = (second - np.outer(first, first) / good) / (good - 1)
    return centre + first / good, [matrix / good - spread for matrix in matrices], status


@Compiled
def _batch(
    problem: DataProblem,
    settings: Settings,
    basis: Array | None,
    number: Array,
    centre: Array,
    place: tuple[Array, Array, Array],
    covs: tuple[CovarianceMethod, ...],
) -> tuple[_Sums[Array], Array]:
    system = problem.system
    assert isinstance(system, Resamplable)
    seed, indices, count = place
    solver = Solver(tol=jnp.asarray(settings.tol), max_steps=jnp.asarray(settings.max_steps))

    def one(index: Array) -> tuple[_Sums[Array], Array]:
        key = jax.random.fold_in(jax.random.key(seed), index)
        groups = []
        for group, own in zip(problem.groups, split_by_group(problem.groups, number), strict=True):
            keys = jax.vmap(jax.random.fold_in, (None, 0))(key, own)
            rows, exists = jax.vmap(system.draw_unit)(keys, group.columns, group.mask)
            groups.append(Group(jax.vmap(_take)(group.columns, rows), exists))
        solution = solver(system.unit_model(), Packed([jax.tree.map(lambda *a: jnp.concatenate(a), *groups)]))
        analysis, change = Analysis(Record(solution, basis=basis), jnp.eye(len(centre))), solution.coef - centre
        return (change, jnp.outer(change, change), [analysis.matrix(cov) for cov in covs]), solution.status

    results, status = jax.lax.map(one, indices, batch_size=None if jax.default_backend() == "cpu" else len(indices))
    counted = (status == Status.CONVERGED) & (indices < count)
    return jax.tree.map(lambda values: only(counted, values).sum(0), results), status


def _take(columns: Rows, rows: Array) -> Rows:
    return jax.tree.map(lambda column: column[rows], columns)
