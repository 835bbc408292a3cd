"""Covariances that pool the residuals of all clusters, visit by visit."""

from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

from gee_jax.engine.arrays import namespace
from gee_jax.engine.chunks import Fold, chunk_length, fold_chunks
from gee_jax.engine.clusters import Rows
from gee_jax.engine.data_problem import DataProblem
from gee_jax.engine.equation import MeanModel
from gee_jax.engine.linalg import transpose
from gee_jax.engine.solution import solved
from gee_jax.inference.contract import SANDWICH, CovarianceMethod, FitFacts, OfResiduals
from gee_jax.inference.matrices import times_vectors
from gee_jax.inference.powers import Powers
from gee_jax.inference.record import Record
from gee_jax.inference.sandwiches import MANCL_DEROUEN
from gee_jax.inference.whitening import Whitened, hat_matrices, mean_models


def _schedules(model: MeanModel) -> Array:
    """`[K, n]`: each row's visit, and infinity where it is not used."""
    xp = namespace(model.used, model.visits)
    visits = xp.arange(model.used.shape[1])[None, :] if model.visits is None else model.visits
    return xp.where(model.used, visits, np.inf)


def share_their_visits(models: list[MeanModel]) -> Array:
    """Whether every cluster has the same visits, and each of them once."""
    xp, width = namespace([model.used for model in models]), max(model.used.shape[1] for model in models)
    padded = [xp.pad(_schedules(m), ((0, 0), (0, width - m.used.shape[1])), constant_values=np.inf) for m in models]
    schedules = xp.sort(xp.concatenate(padded), axis=1)
    live = xp.isfinite(schedules[:, 0])
    first = schedules[xp.argmax(live)]
    distinct = ((first[1:] > first[:-1]) | xp.isinf(first[1:])).all()
    return distinct & ((schedules == first[None, :]).all(1) | ~live).all()


@dataclass(frozen=True)
class Pooled(OfResiduals):
    """r_i r_i' becomes A_i^½ M A_i^½, with M the mean of A^(−½) r r' A^(−½). NaN unless the visits are the same.

    Attributes:
        label: Its name in tables.
        less_coefficients: The mean divides by K − p (Gosho et al., 2014), and not by K (Pan, 2001).
        deleted_residuals: r is first replaced by (I − H_ii)⁻¹r (Wang and Long, 2011).
    """

    label: str
    less_coefficients: bool = False
    deleted_residuals: bool = False
    trusts_the_mean, allows_any_width = True, False

    def __post_init__(self) -> None:
        vars(self).update(deletes_clusters=self.deleted_residuals, needs_spare_clusters=self.less_coefficients)

    @property
    def name(self) -> str:
        return self.label

    @property
    def parent(self) -> CovarianceMethod:
        return MANCL_DEROUEN if self.deleted_residuals else SANDWICH

    def refusal_for(self, fit: FitFacts) -> str | None:
        if reason := super().refusal_for(fit):
            return reason
        pools = f"cov={self.name!r} pools residuals visit by visit"
        if (are_common := fit.has_common_visits()) is None:
            return f"{pools}, so it needs to know the visits. Fit with gee(..., time=), or use 'kc'."
        if not are_common:
            return f"{pools}, so every cluster must have the same visits, each once. These do not. Use 'cr2' or 'kc'."
        return None

    def inputs_for(self, fit: FitFacts) -> Array:
        return OfResiduals.inputs_for(Pooled("any"), fit)

    def inputs(self, record: Record) -> Array:
        """ΣΨ_i before M is divided, from the plain residuals and from the deleted ones. One program serves all."""
        problem, models = solved(record.solution).problem, mean_models(record.solution)
        assert isinstance(problem, DataProblem)
        theta = problem.expose(record.solution.flat)
        visits = min(model.used.shape[1] for model in models)

        def on_chunk(model: MeanModel, clusters: tuple[Rows, Array, Array], _: Array) -> Fold:
            """A^½V⁻¹D and A^(−½)r, in the order of the visits."""
            rows, mask, schedules = clusters
            parts = jax.vmap(partial(model.parts, theta))(rows, mask)
            factor, design, residuals = jax.vmap(Whitened.of)(parts, jnp.isfinite(schedules))
            deleted = times_vectors(Powers(hat_matrices(record, design)).power(1.0), residuals)
            both = solve_triangular(transpose(factor), design), factor @ jnp.stack([residuals, deleted], axis=2)
            order = jnp.argsort(schedules)[:, :visits, None]
            return [jnp.take_along_axis(each, order, 1) for each in both], None

        groups = [
            fold_chunks(partial(on_chunk, model), (*data, _schedules(model)), chunk_length(model.used.shape[1] ** 2))[0]
            for model, data in zip(models, problem.data(), strict=True)
        ]
        weights, residuals = map(jnp.concatenate, zip(*groups, strict=True))
        total = jnp.einsum("kap,vab,kbq->vpq", weights, jnp.einsum("kav,kbv->vab", residuals, residuals), weights)
        return jnp.where(share_their_visits(models), total, jnp.nan)

    def matrix(self, record: Record) -> Array:
        divisor = record.clusters - record.p * self.less_coefficients
        total = record.to_influence @ self.inputs_in(record)[int(self.deleted_residuals)] @ record.to_influence.T
        return total / record.xp.where(divisor > 0, divisor, np.nan)
