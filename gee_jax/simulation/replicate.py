"""One replicate: generate, solve each estimator, and apply every method to every target. Pure JAX."""

import hashlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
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
from gee_jax.engine.status import Status
from gee_jax.engine.tracing import Traced
from gee_jax.errors import DataError
from gee_jax.inference.analysis import Analyses
from gee_jax.inference.pairs import WILD, Method
from gee_jax.inference.record import Record
from gee_jax.simulation.undrawn import watched
from gee_jax.simulation.wild import WildResults, wild_results
from gee_jax.solver.minima import off_a_minimum
from gee_jax.solver.newton import find_root
from gee_jax.solver.rounds import Batch, find_roots
from gee_jax.solver.separation import unless_separated
from gee_jax.solver.solve import Solver
from gee_jax.types import Numbers, Theta

Values = TypeVar("Values", Array, np.ndarray)


class Raw(NamedTuple, Generic[Values]):
    """One estimator's, for M methods and the Q rows of all targets together."""

    status: Values
    invalid: Values  # the equations have no value, and the data hold a NaN
    doubtful: Values  # a sampler may have failed
    off_minimum: Values
    estimate: Values  # [Q]
    matrices: Values  # [M, Q, Q]
    df: Values  # [M, Q]
    alone: Values  # [Q]: rests on one cluster
    hidden: Values  # a function target depends on a nuisance block
    wild: WildResults[Values] | None = None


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
        data = self.generate(self._key(index), self.parameters)
        parts = jax.tree.leaves(data, is_leaf=lambda node: not isinstance(node, Mapping))
        if not parts or not all(isinstance(part, Clusters) for part in parts):
            raise DataError(f"The generator must return gj.Clusters(columns), not {type(data).__name__}.")
        return data

    def data_and_doubts(self, index: Array) -> tuple[ModelData, dict[str, Array]]:
        """For a generator that has been traced. The doubts are those of `watched`."""
        assert isinstance(self.generate, Traced)
        return watched(self.generate, self._key(index), self.parameters)

    def _key(self, index: Numbers | np.uint32) -> Array:
        return jax.random.fold_in(jax.random.wrap_key_data(jnp.asarray(self.stream), impl="threefry2x32"), index)


def with_keywords(generate: Callable[..., ModelData], key: Array, parameters: Parameters) -> ModelData:
    """Calls a generator as its author wrote it."""
    return generate(key, **{name: each.value if isinstance(each, Fixed) else each for name, each in parameters.items()})


class Estimator(eqx.Module):
    """One analysis of a data set.

    Attributes:
        model: The system.
        contrasts: For each target, rows of contrasts or a function of `theta`.
        methods: The covariance and df pairs.
        basis: As in `Record`.
        on_flat: Whether those functions take the flat parameters instead.
        name: For messages, where the user gave it one.
        level: Of the wild bootstrap's intervals, where that is one of the methods.
    """

    model: Model
    contrasts: tuple[Contrast, ...]
    methods: tuple[Method, ...] = eqx.field(static=True)
    basis: Numbers | None = None
    on_flat: bool = eqx.field(static=True, default=False)
    name: str | None = eqx.field(static=True, default=None)
    level: float | None = eqx.field(static=True, default=None)

    def theta(self, problem: Problem, flat: Array) -> Theta:
        return flat if self.on_flat else problem.expose(flat)

    def posed(self, solver: Solver, data: ModelData) -> tuple[Problem, Array]:
        problem, start = bind(self.model, data, solver.exact)
        return problem, solver.improved(problem, start)

    def concluded(
        self, solver: Solver, problem: Problem, root: Root, doubtful: Array
    ) -> tuple[Raw[Array], list[Array]]:
        """The results, and each target's own estimates, whose shapes give its number of rows."""
        checked = unless_separated(problem, root)
        solution = assemble(problem, checked, solver.settings)
        record, wild = Record(solution, basis=None if self.basis is None else jnp.asarray(self.basis)), None
        with blaming(self.name):
            linear = [_linearised(solution, each, partial(self.theta, problem)) for each in self.contrasts]
            estimates, contrasts, hidden = zip(*linear, strict=True)
            analyses = Analyses(
                record,
                jnp.concatenate(contrasts),
                lambda wider: assemble(replace(problem, layout=wider), checked, solver.settings),
            )
            pairs = [(analyses.of(method), method) for method in self.methods]
            matrices = jnp.stack([analysis.matrix(method.cov) for analysis, method in pairs])
            if self.level is not None:
                functions = [partial(self._value, problem, each) for each in self.contrasts]
                is_wild = [method.name == WILD.name for method in self.methods]
                wild = wild_results(analyses.whole.record.solution, functions, is_wild, self.level)
        raw = Raw(
            solution.status,
            jax.lax.cond(root.status == Status.NON_FINITE, lambda: holds_nan(problem), lambda: jnp.asarray(False)),
            doubtful,
            _any(off_a_minimum(problem.layout, root.linear.bread).values()),
            jnp.concatenate(estimates),
            matrices,
            jnp.stack([analysis.df(method) for analysis, method in pairs]),
            jnp.stack([analysis.carriers.any(0) for analysis in dict(pairs)]).any(0),
            _any(hidden),
            wild,
        )
        return raw, list(estimates)

    def _value(self, problem: Problem, contrast: Contrast, flat: Array) -> Array:
        if callable(contrast):
            return contrast(self.theta(problem, flat))
        return jnp.matmul(contrast, flat[problem.layout.reported])


@contextmanager
def blaming(estimator: str | None) -> Iterator[None]:
    try:
        yield
    except DataError as error:
        if estimator is None:
            raise
        raise DataError(f"Estimator {estimator!r}: {error}") from None


class Recipe(eqx.Module):
    """Everything that defines a replicate. Its arrays are the compiled program's arguments."""

    draws: Draws
    estimators: tuple[Estimator, ...]
    solver: Solver

    def data(self, index: Numbers | np.uint32) -> ModelData:
        return self.draws.data(index)

    @in_full_precision
    def __call__(self, index: Array) -> tuple[list[Raw[Array]], list[list[Array]]]:
        """What `Estimator.concluded` gives, for each."""
        (data, doubtful), results = self._drawn(index), []
        for estimator in self.estimators:
            problem, start = estimator.posed(self.solver, data)
            root = find_root(problem, start, self.solver.settings)
            results.append(estimator.concluded(self.solver, problem, root, doubtful))
        return [raw for raw, _ in results], [estimates for _, estimates in results]

    @in_full_precision
    def side_by_side(self, indices: Array) -> list[Raw[Array]]:
        (data, doubtful), results = jax.vmap(self._drawn)(indices), []
        for estimator in self.estimators:
            batch, starts = Batch.of(partial(estimator.posed, self.solver), data)
            roots = find_roots(batch, starts, self.solver.settings)
            results.append(batch.map(partial(estimator.concluded, self.solver), roots, doubtful)[0])
        return results

    def _drawn(self, index: Array) -> tuple[ModelData, Array]:
        data, doubts = self.draws.data_and_doubts(index)
        return data, _any(doubts.values())


def _any(flags: Iterable[Array]) -> Array:
    return jnp.array([False, *flags]).any()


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


def holds_nan(problem: Problem) -> Array:
    found = jnp.asarray(False)
    for group in jax.tree.leaves(problem, is_leaf=lambda node: isinstance(node, Group)):
        for column in group.columns.values() if isinstance(group, Group) else ():
            found |= (jnp.isnan(column).reshape(*group.mask.shape, -1).any(2) & group.mask).any()
    return found
