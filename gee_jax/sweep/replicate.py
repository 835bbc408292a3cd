"""One replicate in stages: draw, solve each estimator, and apply every method to every target. Pure JAX."""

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

from gee_jax.engine.clusters import Clusters
from gee_jax.engine.data_problem import DataProblem
from gee_jax.engine.equation import ReadyEquation, is_built_in
from gee_jax.engine.joint_problem import Joint, Model, ModelData, bind
from gee_jax.engine.linalg import epsilon, invert, matmul, matvec
from gee_jax.engine.problem import Problem
from gee_jax.engine.solution import Root, Solution, Status, assemble
from gee_jax.errors import DataError
from gee_jax.inference.analysis import Analyses, Analysis
from gee_jax.inference.contract import SANDWICH
from gee_jax.inference.pairs import Method
from gee_jax.solver.point import off_a_minimum, point_at
from gee_jax.solver.separation import unless_separated
from gee_jax.solver.solve import Solver
from gee_jax.solver.steps import any_root
from gee_jax.sweep.effects import MarginalEffect
from gee_jax.sweep.targets import Test
from gee_jax.sweep.wild import WildResults, wild_results
from gee_jax.tracing.marks import holding_working_factors, watched
from gee_jax.tracing.traced import Traced
from gee_jax.types import Numbers, Theta

_MARGIN = 1e3  # over a fit's own bound, which then decides


def has_own_equations(model: Model) -> bool:
    """Ready blocks start from the data, so a search would seldom help them, and would make a study ten times slower."""
    if isinstance(model, Joint):
        return any(map(has_own_equations, model.systems))
    return not is_built_in(model) and not all(isinstance(each, ReadyEquation) for each in model.blocks().values())


def is_searched(model: Model) -> bool:
    """Whether a fit has more for it than Newton steps."""
    if isinstance(model, Joint):
        return any(map(is_searched, model.systems))
    return has_own_equations(model) or any(each.penalty or each.safe_step for each in model.blocks().values())


def may_be_unsound(problem: Problem, root: Root) -> Array:
    """A standard error is next to zero, or surplus moments are far from holding."""
    if not isinstance(problem, DataProblem):
        return jnp.asarray(False)
    point, scores = point_at(root.flat, root.linear), root.linear.scores
    size = matvec(abs(point.inverse), jnp.sqrt(jnp.square(scores).sum(0)))
    doubtful = ((point.spread <= _MARGIN * (point.rounding + epsilon() * size)) & problem.layout.is_reported).any()
    for block in (block for block in problem.blocks if block.is_moments):
        with holding_working_factors():
            moments = problem.moments(block, problem.layout.split(root.flat))[0]
        total = moments.sum(0)
        hansen = (total * matvec(invert(matmul(moments.T, moments))[0], total)).sum()
        doubtful |= hansen > 0.49 * (problem.sizes() > 0).sum()
    return doubtful


Values = TypeVar("Values", Array, np.ndarray)


class Raw(NamedTuple, Generic[Values]):
    """One estimator's, for M methods and the Q rows of all targets together."""

    status: Values
    invalid: Values  # the equations have no value, perhaps for a NaN in the data
    doubtful: Values  # a fit might look for another root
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


Contrast = Numbers | Callable[[Theta], PyTree] | MarginalEffect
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

    def replicates_at(self, indices: np.ndarray) -> np.ndarray:
        return indices

    def _key(self, index: Numbers | np.uint32) -> Array:
        return jax.random.fold_in(jax.random.wrap_key_data(jnp.asarray(self.stream), impl="threefry2x32"), index)


class StoredDraws(Draws):
    """Data sets of one shape that were made elsewhere, with the numbers of their replicates. An index is a place."""

    def __init__(self, batch: ModelData, replicates: np.ndarray) -> None:
        self.generate, self.parameters, self.stream = _at_place, {"batch": batch}, replicates

    def data(self, index: Numbers | np.uint32) -> ModelData:
        return self.generate(jnp.asarray(index) % len(self.stream), self.parameters)

    def data_and_doubts(self, index: Array) -> tuple[ModelData, dict[str, Array]]:
        return self.data(index), {}

    def replicates_at(self, indices: np.ndarray) -> np.ndarray:
        return np.asarray(self.stream)[indices]


def _at_place(place: Array, parameters: Parameters) -> ModelData:
    return jax.tree.map(lambda each: jax.lax.dynamic_index_in_dim(each, place, keepdims=False), parameters["batch"])


def with_keywords(generate: Callable[..., ModelData], key: Array, parameters: Parameters) -> ModelData:
    """Calls a generator as its author wrote it."""
    return generate(key, **{name: each.value if isinstance(each, Fixed) else each for name, each in parameters.items()})


class Estimator(eqx.Module):
    """One analysis of a data set.

    Attributes:
        model: The system.
        contrasts: For each target, rows of contrasts, a function of `theta`, or a marginal effect.
        tests: For each target.
        methods: The covariance and df pairs.
        basis: As in `Analyses`.
        on_flat: Whether those functions take the flat parameters instead.
        name: For messages, where the user gave it one.
        level: Of the wild bootstrap's intervals, where that is one of the methods.
        undeclared: The blocks in which the study found steps.
    """

    model: Model
    contrasts: tuple[Contrast, ...]
    tests: tuple[Test, ...] = eqx.field(static=True)
    methods: tuple[Method, ...] = eqx.field(static=True)
    basis: Numbers | None = None
    on_flat: bool = eqx.field(static=True, default=False)
    name: str | None = eqx.field(static=True, default=None)
    level: float | None = eqx.field(static=True, default=None)
    undeclared: tuple[str, ...] = eqx.field(static=True, default=())

    def theta(self, problem: Problem, flat: Array) -> Theta:
        return flat if self.on_flat else problem.expose(flat)

    def results(self, solver: Solver, problem: Problem, root: Root) -> tuple[Raw[Array], list[Array]]:
        """The results, and each target's own estimates, whose shapes give its number of rows."""
        solution, wild = assemble(problem, root, solver.settings), None
        with blaming(self.name):
            linear = [self._linearised(problem, solution, each) for each in self.contrasts]
            estimates, contrasts, shifts, hidden = zip(*linear, strict=True)
            analyses = Analyses(
                solution,
                jnp.concatenate(contrasts),
                self.methods,
                None if self.basis is None else jnp.asarray(self.basis),
                lambda wider: assemble(replace(problem, layout=wider), root, solver.settings),
            )
            pairs = [(analyses.of(method), method) for method in self.methods]
            matrices = jnp.stack([analysis.matrix(method.cov) for analysis, method in pairs])
            if any(isinstance(each, MarginalEffect) for each in self.contrasts):
                matrices += jnp.stack([_added_by(jnp.concatenate(shifts, axis=1), *pair) for pair in pairs])
            if self.level is not None:
                functions = [partial(self.value, problem, each) for each in self.contrasts]
                is_wild = [method.is_wild for method in self.methods]
                wild = wild_results(analyses, functions, self.tests, is_wild, self.level)
        raw = Raw(
            solution.status,
            root.status == Status.NON_FINITE,
            may_be_unsound(problem, root) if is_searched(self.model) else jnp.asarray(False),
            _any(off_a_minimum(problem.layout, root.linear.bread).values()),
            jnp.concatenate(estimates),
            matrices,
            jnp.stack([analysis.df(method) for analysis, method in pairs]),
            jnp.stack([analysis.leverage_one.any(0) for analysis in dict(pairs)]).any(0),
            _any(hidden),
            wild,
        )
        return raw, list(estimates)

    def _linearised(self, problem: Problem, solution: Solution, contrast: Contrast) -> "_Linear":
        layout, no = solution.layout, jnp.asarray(False)
        if isinstance(contrast, MarginalEffect):
            return _Linear(*contrast.linearised(problem, solution), no)
        if callable(contrast):
            estimates = (value := partial(self.value, problem, contrast))(solution.flat)
            slopes = jax.jacfwd(value)(solution.flat)
            hidden = solution.converged & (jnp.abs(slopes[:, np.flatnonzero(~layout.is_reported)]) > 0).any()
            rows = slopes[:, layout.reported]
        elif contrast.shape[1] == len(solution.coef):
            estimates, rows, hidden = jnp.matmul(contrast, solution.coef), jnp.asarray(contrast), no
        else:
            raise DataError(
                f"A contrast has {contrast.shape[1]} entries, but the model has {len(solution.coef)} coefficients."
            )
        return _Linear(estimates, rows, jnp.zeros((len(solution.sizes), len(rows))), hidden)

    def value(self, problem: Problem, contrast: Contrast, flat: Array) -> Array:
        assert not isinstance(contrast, MarginalEffect)
        if callable(contrast):
            return contrast(self.theta(problem, flat))
        return jnp.matmul(contrast, flat[problem.layout.reported])


class _Linear(NamedTuple):
    """Of one target."""

    estimates: Array
    contrasts: Array
    shifts: Array  # each slot's influence beyond that through the parameters
    hidden: Array  # it depends on a nuisance block


def _added_by(shifts: Array, analysis: Analysis, method: Method) -> Array:
    """What a user's matrix does to a cluster's influence is unknown, so there the shifts stay plain."""
    cov = SANDWICH if method.cov.is_users else method.cov
    return cov.added_by(analysis.record, analysis.contrasts, shifts)


@contextmanager
def blaming(estimator: str | None) -> Iterator[None]:
    try:
        yield
    except DataError as error:
        if estimator is None:
            raise
        raise DataError(f"Estimator {estimator!r}: {error}") from None


class Recipe(eqx.Module):
    """Everything that defines a replicate. Its arrays are the stages' arguments."""

    draws: Draws
    estimators: tuple[Estimator, ...]
    solver: Solver

    def data(self, index: Numbers | np.uint32) -> ModelData:
        return self.draws.data(index)


def draw(draws: Draws, index: Array) -> tuple[ModelData, Array]:
    """The first stage: the data, and whether a sampler may have failed."""
    data, doubts = draws.data_and_doubts(index)
    return data, _any(doubts.values())


def analyse(fitting: tuple[Model, Solver], data: ModelData) -> Root:
    """The second stage."""
    model, solver = fitting
    return solver.root(*bind(model, data, solver.exact))


def analyse_from(fitting: tuple[Model, Solver], given: tuple[ModelData, Array]) -> Root:
    """The second stage, from another start. A model refuses its data by a start of NaN, and that holds here too."""
    (model, solver), (data, start) = fitting, given
    problem, own = bind(model, data, solver.exact)
    return unless_separated(problem, any_root(problem, jnp.where(jnp.isnan(own), own, start), solver.settings))


def apply_methods(testing: tuple[Estimator, Solver], solved: tuple[ModelData, Root]) -> tuple[Raw[Array], list[Array]]:
    """The third stage."""
    (estimator, solver), (data, root) = testing, solved
    return estimator.results(solver, bind(estimator.model, data, solver.exact)[0], root)


def _any(flags: Iterable[Array]) -> Array:
    return jnp.array([False, *flags]).any()


def stream(seed: int, scenario: str) -> np.ndarray:
    """Hashed together, so that a scenario's draws do not depend on which others there are."""
    return np.frombuffer(hashlib.sha256(f"{seed}:{scenario}".encode()).digest()[:8], dtype="<u4")
