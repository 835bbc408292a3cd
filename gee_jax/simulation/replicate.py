"""One replicate: generate, solve, and apply every method to every target. Pure JAX."""

import hashlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Generic, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from gee_jax.engine.binding import Model, ModelData, bind
from gee_jax.engine.clusters import Clusters, Group
from gee_jax.engine.precision import in_full_precision
from gee_jax.engine.problem import Problem
from gee_jax.engine.solution import Root, Solution, assemble
from gee_jax.errors import DataError
from gee_jax.inference.analysis import Analysis, Method
from gee_jax.inference.record import Record
from gee_jax.solver.newton import find_root
from gee_jax.solver.rounds import Batch, find_roots
from gee_jax.solver.separation import unless_separated
from gee_jax.solver.solve import Solver
from gee_jax.types import Numbers, Theta

Values = TypeVar("Values", Array, np.ndarray)


class Raw(NamedTuple, Generic[Values]):
    """For M methods and the Q rows of all targets together."""

    status: Values
    invalid: Values  # the solve failed, and the data hold a NaN
    estimate: Values  # [Q]
    matrices: Values  # [M, Q, Q]
    df: Values  # [M, Q]
    alone: Values  # [Q]: rests on one cluster
    hidden: Values  # a function target depends on a nuisance block


@dataclass(frozen=True, eq=False)
class Fixed:
    """A scenario parameter that is compiled in. Equal contents share a compilation."""

    value: object
    digest: bytes

    def __hash__(self) -> int:
        return hash(self.digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Fixed) and self.digest == other.digest


Contrast = Numbers | Callable[[Theta], PyTree]
Parameters = Mapping[str, PyTree]


class Draws(eqx.Module):
    """A scenario's data sets.

    Attributes:
        generate: Gives the data from a key and the parameters.
        parameters: Arrays, or `Fixed` values.
        stream: The key data of the scenario, from `stream`.
    """

    generate: Callable[[Array, Parameters], ModelData]
    parameters: Parameters
    stream: Numbers

    def data(self, index: Numbers | np.uint32) -> ModelData:
        key = jax.random.fold_in(jax.random.wrap_key_data(jnp.asarray(self.stream), impl="threefry2x32"), index)
        data = self.generate(key, self.parameters)
        if not isinstance(data, Clusters | Mapping):
            raise DataError(f"The generator must return gj.Clusters, not {type(data).__name__}.")
        return data


def with_keywords(generate: Callable[..., ModelData], key: Array, parameters: Parameters) -> ModelData:
    """Calls a generator as its author wrote it."""
    return generate(key, **{name: each.value if isinstance(each, Fixed) else each for name, each in parameters.items()})


class Recipe(eqx.Module):
    """Everything that defines a replicate. Its arrays are the compiled program's arguments.

    Attributes:
        draws: The data.
        model: The system.
        solver: Its options.
        contrasts: For each target, rows of contrasts or a function of `theta`.
        methods: The covariance and df pairs.
        basis: As in `Record`.
        on_flat: Whether those functions take the flat parameters instead.
    """

    draws: Draws
    model: Model
    solver: Solver
    contrasts: tuple[Contrast, ...]
    methods: tuple[Method, ...] = eqx.field(static=True)
    basis: Numbers | None = None
    on_flat: bool = eqx.field(static=True, default=False)

    def theta(self, problem: Problem, flat: Array) -> Theta:
        return flat if self.on_flat else problem.expose(flat)

    def data(self, index: Numbers | np.uint32) -> ModelData:
        return self.draws.data(index)

    @in_full_precision
    def __call__(self, index: Array) -> tuple[Raw[Array], list[Array]]:
        """The results, and each target's own estimates, whose shapes give its number of rows."""
        problem, start = self._posed(index)
        return self._concluded(problem, find_root(problem, start, self.solver.settings))

    @in_full_precision
    def side_by_side(self, indices: Array) -> Raw[Array]:
        batch, starts = Batch.of(self._posed, indices)
        return batch.map(self._concluded, find_roots(batch, starts, self.solver.settings))[0]

    def _posed(self, index: Array) -> tuple[Problem, Array]:
        problem, start = bind(self.model, self.data(index), self.solver.exact)
        return problem, self.solver.improved(problem, start)

    def _concluded(self, problem: Problem, root: Root) -> tuple[Raw[Array], list[Array]]:
        solution, theta = (
            assemble(problem, unless_separated(problem, root), self.solver.settings),
            partial(self.theta, problem),
        )
        for method in self.methods:
            method.check(solution)
        estimates, contrasts, hidden = zip(
            *(_linearised(solution, each, theta) for each in self.contrasts), strict=True
        )
        analysis = Analysis(
            Record(solution, basis=None if self.basis is None else jnp.asarray(self.basis)), jnp.concatenate(contrasts)
        )
        raw = Raw(
            solution.status,
            jax.lax.cond(solution.converged, lambda: jnp.asarray(False), lambda: _holds_nan(problem)),
            jnp.concatenate(estimates),
            jnp.stack([analysis.matrix(method.cov) for method in self.methods]),
            jnp.stack([analysis.df(method) for method in self.methods]),
            analysis.carriers.any(0),
            jnp.stack(hidden).any(),
        )
        return raw, list(estimates)


def stream(seed: int, scenario: str) -> np.ndarray:
    """Hashed together, so that a scenario's draws do not depend on which others there are."""
    return np.frombuffer(hashlib.sha256(f"{seed}:{scenario}".encode()).digest()[:8], dtype="<u4")


def _linearised(solution: Solution, contrast: Contrast, theta: Callable[[Array], Theta]) -> tuple[Array, Array, Array]:
    """A target's estimates, its contrasts, and whether it depends on a nuisance block."""
    if not callable(contrast):
        if contrast.shape[1] != len(solution.coef):
            raise DataError(
                f"A contrast has {contrast.shape[1]} entries, but the model has {len(solution.coef)} coefficients."
            )
        return jnp.matmul(contrast, solution.coef), jnp.asarray(contrast), jnp.asarray(False)
    layout = solution.layout

    def value(flat: Array) -> Array:
        return contrast(theta(flat))

    slopes = jax.jacfwd(value)(solution.flat)
    hidden = solution.converged & (jnp.abs(slopes[:, np.flatnonzero(~layout.is_reported)]) > 0).any()
    return value(solution.flat), slopes[:, layout.reported], hidden


def _holds_nan(problem: Problem) -> Array:
    found = jnp.asarray(False)
    for group in jax.tree.leaves(problem, is_leaf=lambda node: isinstance(node, Group)):
        for column in group.columns.values() if isinstance(group, Group) else ():
            found |= (jnp.isnan(column).reshape(*group.mask.shape, -1).any(2) & group.mask).any()
    return found
