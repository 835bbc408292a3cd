"""The bias-reduced linearisation of Bell and McCaffrey (2002), as Pustejovsky and Tipton (2018) define it.

With V = C'C and W = CC', whitened residuals are multiplied by {W(I − H)W}^(−½) W. That is Q (I − H)^(−½), where Q is
the orthogonal factor of W(I − H)^½. This form does not square W's condition number, and where W is a multiple of I it
shows that Q = I, which leaves Kauermann and Carroll's covariance.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from equinox.internal import unvmap_max
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float

from gee_jax.engine.arrays import constant
from gee_jax.engine.chunks import Fold, chunk_length, fold_chunks, only
from gee_jax.engine.clusters import Rows
from gee_jax.engine.data_problem import DataProblem
from gee_jax.engine.equation import MeanModel, MeanParts
from gee_jax.engine.linalg import matmul, transpose
from gee_jax.engine.solution import Solution, solved
from gee_jax.inference.contract import CovarianceMethod, DfMethod, FitFacts, Need, OfResiduals
from gee_jax.inference.matrices import rows_times, whole
from gee_jax.inference.powers import Powers, orthogonal_factor
from gee_jax.inference.record import Record
from gee_jax.inference.sandwiches import KAUERMANN_CARROLL
from gee_jax.inference.whitening import Whitened, hat_matrices, mean_models

_NARROW = 32  # rows, up to which padding costs too little to be cut off


class AdjustedRows(NamedTuple):
    """One group of clusters, whitened. A cluster's part in c'θ is its residuals times `weights @ c`."""

    design: Float[Array, "k n p"]
    weights: Float[Array, "k n p"]
    residuals: Float[Array, "k n"]


@dataclass(frozen=True)
class CR2(OfResiduals):
    name, parent, default_df = "cr2", KAUERMANN_CARROLL, "satterthwaite"
    deletes_clusters = is_unbiased = True

    def pairs_rows(self, solution: Solution) -> bool:
        """Otherwise it is `kc`."""
        return any(not model.is_spherical and model.used.shape[1] > 1 for model in mean_models(solution))

    def df_basis(self, df: DfMethod) -> CovarianceMethod:
        return self if Need.INFORMATION in df.needs else self.parent

    def adjusted_rows(self, record: Record) -> list[AdjustedRows] | None:
        return self.inputs_in(record)

    def inputs_for(self, fit: FitFacts) -> list[AdjustedRows] | None:
        return super().inputs_for(fit) if self.pairs_rows(fit.solution) else None

    def inputs(self, record: Record) -> list[AdjustedRows] | None:
        if not self.pairs_rows(record.solution):
            return None
        problem = solved(record.solution).problem
        assert isinstance(problem, DataProblem)
        theta = problem.expose(record.solution.flat)

        def of_group(model: MeanModel, data: tuple[Rows, Array]) -> AdjustedRows:
            def on_chunk(clusters: tuple[Rows, Array, Array], _: Array) -> Fold:
                return _adjusted(record, jax.vmap(partial(model.parts, theta))(*clusters[:2]), clusters[2]), None

            # A CPU takes long clusters in turn. Each is then cut to its own length, and no batch of LAPACK's calls
            # waits for the threads that another group's batch holds, which would hang.
            width = model.used.shape[1]
            length = 1 if width > _NARROW and jax.default_backend() == "cpu" else chunk_length(width**2)
            return fold_chunks(on_chunk, (*data, model.used), length)[0]

        return list(map(of_group, mean_models(record.solution), problem.data()))

    def influences(self, record: Record) -> Array:
        if (groups := self.inputs_in(record)) is None:
            return super().influences(record)
        influences = [(group.weights * group.residuals[:, :, None]).sum(1) for group in groups]
        return record.xp.concatenate(influences) / record.unit[None, :]


def _adjusted(record: Record, parts: MeanParts, used: Bool[Array, "k n"]) -> AdjustedRows:
    factor, design, residuals = jax.vmap(Whitened.of)(parts, used)
    hat = hat_matrices(record, design)
    root = Powers(hat).power(0.5)  # (I − H)^(−½)
    spare = only(used, parts.deviations).max(1) + ~used.any(1)
    lower = jnp.where(used, parts.deviations, spare[:, None])[:, :, None] * factor
    w = transpose(lower) @ lower
    product = rows_times(w - rows_times(w, hat), root)  # W(I − H)^½
    slopes = matmul(design, record.model * jnp.outer(record.unit, record.unit))

    def turned(width: int) -> Array:
        """Works on the first `width` rows, since the cost grows with their cube."""
        corners = (each[:, :width, :width] for each in (product, lower, whole(root)))
        turn = jax.lax.platform_dependent(*corners, cpu=_by_svd, default=_by_products)
        return jnp.pad(transpose(slopes[:, :width]) @ turn, [(0, 0), (0, 0), (0, used.shape[1] - width)])

    widths = [used.shape[1]]
    while widths[0] > _NARROW:
        widths.insert(0, -(-widths[0] // 2))
    reach = (used.any(0) * jnp.arange(1, used.shape[1] + 1)).max()
    narrowest = unvmap_max((jnp.array(widths) < reach).sum())
    weights = rows_times(jax.lax.switch(narrowest, [partial(turned, width) for width in widths]), root)
    return AdjustedRows(design, transpose(weights), residuals)


def _by_svd(product: Array, lower: Array, root: Array) -> Array:
    """Three times as fast as `_by_products` on a CPU. CUDA would take matrices of over 32 rows one at a time."""
    left, _, right = jnp.linalg.svd(product)
    return left @ right


def _by_products(product: Array, lower: Array, root: Array) -> Array:
    """The norm of a generalised inverse bounds the singular values from below, other than those of zero."""
    undone = solve_triangular(lower, solve_triangular(lower, root, trans=1, lower=True), lower=True)
    largest = _norm_bound(product) + (product == 0).all((1, 2))
    return orthogonal_factor(product / largest[:, None, None], 1 / (largest * _norm_bound(undone)))


def _norm_bound(matrices: Array) -> Array:
    sizes = abs(constant(matrices))
    return jnp.sqrt(sizes.sum(1).max(1)) * jnp.sqrt(sizes.sum(2).max(1))
