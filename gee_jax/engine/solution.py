"""The one record that every covariance and test reads."""

from collections.abc import Callable
from dataclasses import replace
from enum import IntEnum
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from gee_jax.engine.arrays import namespace
from gee_jax.engine.chunks import Fold, fold_stored, matrices_at_once
from gee_jax.engine.joint_problem import JointProblem
from gee_jax.engine.layout import Layout
from gee_jax.engine.linalg import invert, matmul
from gee_jax.engine.problem import Linearization, OmegaFunction, Problem
from gee_jax.types import Numbers, Theta

# Beyond this many numbers, Ω_i are derived again in chunks whenever they are needed.
MOST_STORED = 2**24


class Status(IntEnum):
    """How a solve ended: the value of `Solution.status`.

    Attributes:
        CONVERGED: The equations vanish at the estimates.
        NON_FINITE: The equations or their derivatives are not finite at the starting value.
        SINGULAR: The bread is singular, so the equations do not determine every parameter.
        DIVERGED: The estimates keep growing, as under separation.
        OUT_OF_DOMAIN: The steps lead out of the region where the equations are finite.
        NO_ROOT: No step brings the equations nearer to zero.
        STEP_LIMIT: The solver took `max_steps` steps without converging.

    Examples:
        >>> import gee_jax as gj
        >>> mean = gj.Equation(lambda theta, row: row["y"] - theta, 0.0)
        >>> solution = gj.solve(mean, gj.Clusters({"y": [[1.0, 2.0], [2.0, 4.0], [4.0, 8.0]]}))
        >>> gj.Status(int(solution.status)).name
        'CONVERGED'
    """

    CONVERGED = 0
    NON_FINITE = 1
    SINGULAR = 2
    DIVERGED = 3
    OUT_OF_DOMAIN = 4
    NO_ROOT = 5
    STEP_LIMIT = 6

    @property
    def message(self) -> str:
        """What went wrong, and what to try.

        Examples:
            >>> import gee_jax as gj
            >>> gj.Status.CONVERGED.message
            'The equations vanish at the estimate.'
        """
        return _MESSAGES[self]


_MESSAGES = {
    Status.CONVERGED: "The equations vanish at the estimate.",
    Status.NON_FINITE: (
        "The equations or their derivatives are not finite at the starting value. Choose an init inside the domain, "
        "and guard the input of any log, root or division with jnp.where, not only its output."
    ),
    Status.SINGULAR: (
        "The bread is singular, so the equations do not determine every parameter. Remove redundant terms, centre "
        "covariates that lie far from zero, or try another init."
    ),
    Status.DIVERGED: (
        "The estimates keep growing, so there is no finite root in that direction. Try another init, or look for a "
        "term that the data say too little about."
    ),
    Status.OUT_OF_DOMAIN: (
        "The steps lead out of the region where the equations are finite. Choose a link or a parametrisation that "
        "keeps fitted values in range, or try another init."
    ),
    Status.NO_ROOT: (
        "No step brings the equations nearer to zero, so they may have no root. Check the equation, or try another "
        "init or an optimizer."
    ),
    Status.STEP_LIMIT: (
        "The step limit came before the equations vanished. Raise max_steps, or give a better init or an optimizer; "
        "if that does not help, they may have no root."
    ),
}


class Root(NamedTuple):
    flat: Array  # the last accepted iterate, a root only if the status says so
    linear: Linearization
    status: Array
    steps: Array
    smoothing: PyTree = None  # where the equations have steps, what `linear` was found with


class Settings(eqx.Module):
    tol: Numbers
    max_steps: Numbers


class Explained(NamedTuple):
    """The fitted values of a regression of the Ω_i."""

    regressors: Float[Array, "K r"]
    slopes: Float[Array, "r p p"]

    def taken_from(self, omegas: Array) -> Array:
        return omegas - matmul(self.regressors, self.slopes.reshape(len(self.slopes), -1)).reshape(omegas.shape)


class Solved(eqx.Module):
    """What it takes to evaluate or refit the equations behind a solution."""

    problem: Problem
    settings: Settings
    profile: Float[Array, "p P"] | None  # [I, −A_βη A_ηη⁻¹], where there are nuisance blocks
    explained: Explained | None = None  # to be taken from any Ω_i that are derived again


class Solution(eqx.Module):
    """What `gj.solve` returns: a solved system, as JAX arrays.

    Nuisance blocks η are profiled out: U_i = U_i^β − A_βη A_ηη⁻¹ U_i^η, and Ω_i likewise.

    Attributes:
        scores: U_i, `[K, p]`.
        bread: A = ΣΩ_i, `[p, p]`. It is not symmetric in general.
        sizes: The rows in each cluster, `[K]`. A cluster with none has zero scores and does not count.
        status: A `Status`.
        steps: The Newton steps taken.

    Examples:
        >>> import gee_jax as gj
        >>> mean = gj.Equation(lambda theta, row: row["y"] - theta, 0.0)
        >>> solution = gj.solve(mean, gj.Clusters({"y": [[1.0, 2.0], [2.0, 4.0], [4.0, 8.0]]}))
        >>> print(solution.scores.round(2).ravel(), solution.bread)
        [-4. -1.  5.] [[6.]]
    """

    scores: Float[Array, "K p"]
    bread: Float[Array, "p p"]
    sizes: Int[Array, " K"]
    status: Int[Array, ""]
    steps: Int[Array, ""]
    # The rest is for this package's own use.
    flat: Float[Array, " P"]  # every parameter, nuisance ones included
    residual_df: Int[Array, ""]
    stored_omegas: Float[Array, "K p p"] | None
    solved: Solved | None  # None for a solution made from scores alone
    layout: Layout = eqx.field(static=True)

    @property
    def converged(self) -> Bool[Array, ""]:
        """Whether the equations vanish at `theta`.

        Examples:
            >>> import gee_jax as gj
            >>> mean = gj.Equation(lambda theta, row: row["y"] - theta, 0.0)
            >>> bool(gj.solve(mean, gj.Clusters({"y": [[1.0, 2.0], [2.0, 4.0], [4.0, 8.0]]})).converged)
            True
        """
        return self.status == Status.CONVERGED

    @property
    def theta(self) -> Theta:
        """The estimates by block, nuisance blocks included. NaN unless converged.

        Examples:
            >>> import gee_jax as gj
            >>> data = gj.Clusters({"y": [[1.0, 2.0], [2.0, 4.0], [4.0, 5.0], [3.0, 7.0]], "x": [[[1, 0], [1, 1]]] * 4})
            >>> print(gj.solve(gj.models.GLM(), data).theta["scale"].round(2))
            3.0
        """
        flat = jnp.where(self.converged, self.flat, jnp.nan)
        return self.layout.unflatten(flat) if self.solved is None else self.solved.problem.expose(flat)

    @property
    def coef(self) -> Float[Array, " p"]:
        """The reported estimates as a vector. NaN unless converged.

        Examples:
            >>> import gee_jax as gj
            >>> data = gj.Clusters({"y": [[1.0, 2.0], [2.0, 4.0], [4.0, 5.0], [3.0, 7.0]], "x": [[[1, 0], [1, 1]]] * 4})
            >>> print(gj.solve(gj.models.GLM(), data).coef.round(2))
            [2.5 2. ]
        """
        return jnp.where(self.converged, self.flat[self.layout.reported], jnp.nan)

    @property
    def omegas(self) -> Float[Array, "K p p"]:
        """Ω_i = −∂U_i/∂θ', `[K, p, p]`.

        Examples:
            >>> import gee_jax as gj
            >>> data = gj.Clusters({"y": [[1.0, 2.0], [2.0, 4.0], [4.0, 5.0], [3.0, 7.0]], "x": [[[1, 0], [1, 1]]] * 4})
            >>> gj.solve(gj.models.GLM(), data).omegas.shape
            (4, 2, 2)
        """
        stored = self.stored_omegas
        return fold_omegas(self, lambda each, *_: (each, None), None)[0] if stored is None else stored


def solved(solution: Solution) -> Solved:
    """For callers that have already refused a solution without equations."""
    assert solution.solved is not None
    return solution.solved


def with_problem(solution: Solution, problem: Problem) -> Solution:
    return replace(solution, solved=replace(solved(solution), problem=problem))


def fold_omegas(solution: Solution, fn: OmegaFunction, items: PyTree) -> Fold:
    """Applies `fn` to chunks of the profiled Ω_i and of `items`."""
    if solution.stored_omegas is not None:
        return fold_stored(solution.stored_omegas, fn, items, matrices_at_once(len(solution.bread)))

    regressors, slopes = solved(solution).explained or (None, None)

    def profiled(omegas: Array, own: tuple[Array, PyTree], fresh: Array) -> Fold:
        omegas = _profiled(solved(solution).profile, omegas, solution.layout)
        return fn(omegas if slopes is None else Explained(own[0], slopes).taken_from(omegas), own[1], fresh)

    return solved(solution).problem.fold_omegas(solution.flat, profiled, (regressors, items))


def _profiled(profile: Array | None, matrices: Array, layout: Layout) -> Array:
    return matrices if profile is None else matmul(profile, _pick(matrices, layout.reported))


def _pick(array: Array, columns: np.ndarray) -> Array:
    """A slice where possible: it compiles faster than a gather."""
    contiguous = columns[-1] - columns[0] + 1 == len(columns)
    return array[..., int(columns[0]) : int(columns[-1]) + 1] if contiguous else array[..., columns]


def are_worth_storing(clusters: int, reported: int) -> bool:
    return clusters * reported**2 <= MOST_STORED


def profiled_omegas(problem: Problem, flat: Array, profile: Array | None) -> Array:
    return problem.fold_omegas(flat, lambda each, *_: (_profiled(profile, each, problem.layout), None), None)[0]


def assemble(
    problem: Problem, root: Root, settings: Settings, derive: Callable[[Array, Array | None], PyTree] | None = None
) -> Solution:
    """Profiles the nuisance blocks out of a root's linearization. `derive` stands in for `profiled_omegas`."""
    problem = problem if root.smoothing is None else problem.smoothed(root.smoothing)
    layout, (scores, bread, omegas, penalty) = problem.layout, root.linear
    if penalty is not None:
        scores, bread = scores - penalty.scores, bread - penalty.bread
    profile = None
    if not layout.is_reported.all():
        eye, xp = np.eye(layout.size, dtype=bread.dtype), namespace(bread)
        select, drop = xp.asarray(eye[layout.is_reported]), xp.asarray(eye[~layout.is_reported])
        toward_nuisance = _pick(bread, np.flatnonzero(~layout.is_reported))
        own_inverse = invert(matmul(drop, toward_nuisance))[0]
        profile = select - matmul(matmul(matmul(select, toward_nuisance), own_inverse), drop)
        scores = matmul(scores, profile.T)
    stored = None if omegas is None else _profiled(profile, omegas, layout)
    if stored is None and are_worth_storing(*scores.shape):
        stored = profiled_omegas(problem, root.flat, profile) if derive is None else derive(root.flat, profile)
    return Solution(
        scores=scores,
        bread=_profiled(profile, bread, layout),
        sizes=problem.sizes(),
        status=root.status,
        steps=root.steps,
        flat=root.flat,
        residual_df=_residual_df(problem),
        stored_omegas=stored,
        solved=Solved(problem, settings, profile),
        layout=layout,
    )


def _residual_df(problem: Problem) -> Array:
    """K − p, or for joint models the smallest K_m − p_m."""
    if isinstance(problem, JointProblem):
        return jnp.stack([_residual_df(part) for part in problem.parts]).min()
    return (problem.sizes() > 0).sum() - len(problem.layout.reported)


def given_solution(
    layout: Layout, flat: np.ndarray, scores: np.ndarray, omegas: np.ndarray, sizes: np.ndarray, residual_df: Numbers
) -> Solution:
    """A solution from its numbers alone. It has no equations to refit."""
    zero = np.zeros((), np.int32)
    return Solution(scores, omegas.sum(0), sizes, zero, zero, flat, residual_df, omegas, None, layout)  # type: ignore[arg-type]
