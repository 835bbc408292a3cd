"""One replicate: generate, solve, and apply every method to every target. Pure JAX."""

import hashlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gee_jax.engine.clusters import Clusters
from gee_jax.engine.compilation import jit
from gee_jax.engine.solution import Solution, solved
from gee_jax.errors import DataError
from gee_jax.inference.analysis import Analysis, Method
from gee_jax.inference.record import Record
from gee_jax.simulation.targets import as_vector
from gee_jax.solver.solve import Solver


class Raw(NamedTuple):
    """For M methods and the Q rows of all targets together."""

    status: Any
    invalid: Any  # the solve failed, and the data hold a NaN
    estimate: Any  # [Q]
    matrices: Any  # [M, Q, Q]
    df: Any  # [M, Q]
    alone: Any  # [Q]: rests on one cluster
    hidden: Any  # a function target depends on a nuisance block


@dataclass(frozen=True, eq=False)
class Fixed:
    """A scenario parameter that is compiled in. Equal contents share a compilation."""

    value: Any
    digest: bytes

    def __hash__(self) -> int:
        return hash(self.digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Fixed) and self.digest == other.digest


class Recipe(eqx.Module):
    """Everything that defines a replicate. Its arrays are the compiled program's arguments.

    Attributes:
        generate: Gives the data from a key and the parameters.
        parameters: Arrays, or `Fixed` values.
        model: The system.
        solver: Its options.
        contrasts: For each target, rows of contrasts or a function of `theta`.
        stream: The key data of the scenario, from `stream`.
        methods: The covariance and df pairs.
        basis: As in `Record`.
    """

    generate: Callable[..., Any]
    parameters: dict[str, Any]
    model: Any
    solver: Solver
    contrasts: tuple[Any, ...]
    stream: Any
    methods: tuple[Method, ...] = eqx.field(static=True)
    basis: Any = None

    def data(self, index: Any) -> Any:
        key = jax.random.fold_in(jax.random.wrap_key_data(self.stream, impl="threefry2x32"), index)
        data = self.generate(key, **{n: p.value if isinstance(p, Fixed) else p for n, p in self.parameters.items()})
        if not isinstance(data, Clusters | Mapping):
            raise DataError(f"The generator must return gj.Clusters, not {type(data).__name__}.")
        return data

    def __call__(self, index: Array) -> tuple[Raw, list[Array]]:
        """The results, and each target's own estimates, whose shapes give its number of rows."""
        data = self.data(index)
        solution = self.solver(self.model, data)
        for method in self.methods:
            method.check(solution)
        estimates, contrasts, hidden = zip(*(_linearised(solution, each) for each in self.contrasts), strict=True)
        analysis = Analysis(Record(solution, self.basis), jnp.concatenate(contrasts))
        raw = Raw(
            solution.status,
            jax.lax.cond(solution.converged, lambda: jnp.asarray(False), lambda: _holds_nan(data)),
            jnp.concatenate(estimates),
            jnp.stack([analysis.matrix(method.cov) for method in self.methods]),
            jnp.stack([analysis.df(method) for method in self.methods]),
            analysis.carriers.any(0),
            jnp.stack(hidden).any(),
        )
        return raw, list(estimates)


_data = jit(Recipe.data)


def replicate_data(recipe: Recipe, replicate: int) -> Any:
    return _data(recipe, np.asarray(replicate, np.uint32))


def stream(seed: int, scenario: str) -> np.ndarray:
    """Hashed together, so that a scenario's draws do not depend on which others there are."""
    return np.frombuffer(hashlib.sha256(f"{seed}:{scenario}".encode()).digest()[:8], dtype="<u4")


def _linearised(solution: Solution, contrast: Any) -> tuple[Array, Array, Array]:
    """A target's estimates, its contrasts, and whether it depends on a nuisance block."""
    if not callable(contrast):
        if contrast.shape[1] != len(solution.coef):
            raise DataError(
                f"A contrast has {contrast.shape[1]} entries, but the model has {len(solution.coef)} coefficients."
            )
        return contrast @ solution.coef, contrast, jnp.asarray(False)
    problem, layout = solved(solution).problem, solution.layout

    def value(flat: Array) -> Array:
        return as_vector(contrast(problem.expose(flat)))

    slopes = jax.jacfwd(value)(solution.flat)
    hidden = solution.converged & (jnp.abs(slopes[:, np.flatnonzero(~layout.is_reported)]) > 0).any()
    return value(solution.flat), slopes[:, layout.reported], hidden


def _holds_nan(data: Any) -> Array:
    found = jnp.asarray(False)
    for clusters in jax.tree.leaves(data, is_leaf=lambda node: isinstance(node, Clusters)):
        for group in clusters.groups:
            for column in group.columns.values():
                found |= (jnp.isnan(column).reshape(*group.mask.shape, -1).any(2) & group.mask).any()
    return found
