"""One design under many responses, as the first stage of a sweep."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag

from gee_jax.engine.clusters import Clusters, Group, Packed, Rows
from gee_jax.engine.equation import System
from gee_jax.engine.joint_problem import bind
from gee_jax.engine.linalg import invert, matmul
from gee_jax.engine.packing import plan_packing
from gee_jax.engine.solution import Root, assemble
from gee_jax.engine.traced_system import traced
from gee_jax.inference.auto import decided
from gee_jax.inference.pairs import Method
from gee_jax.solver.solve import Solver
from gee_jax.sweep.replicate import Estimator, Raw, analyse, may_be_unsound
from gee_jax.sweep.targets import Test
from gee_jax.threads import cores, threaded
from gee_jax.tracing.stages.graph import narrowed
from gee_jax.tracing.stages.stage import stage_for
from gee_jax.types import Numbers

_GROUP_ROWS = 10_000_000  # in all responses together, that cost as much as one more group of clusters
_MOST_AT_ONCE = 1024


class Question(eqx.Module):
    """`contrast` is in the solver's coordinates, and `basis` is that of the first block."""

    model: System
    solver: Solver
    contrast: Numbers
    basis: Numbers | None
    method: Method = eqx.field(static=True)
    wants_influences: bool = eqx.field(static=True)


class Answers(NamedTuple):
    raw: Raw
    influences: Numbers | None  # of each slot on the estimate
    method: Method  # as "auto" was decided


def _answered(question: Question, solved: tuple[Clusters, Root]) -> Answers:
    (data, root), basis, influences = solved, question.basis, None
    problem = bind(question.model, data, question.solver.exact)[0]
    method = decided(question.method, problem.layout, problem)
    basis = None if basis is None else block_diag(basis, jnp.eye(problem.layout.size - len(basis)))
    estimator = Estimator(question.model, (question.contrast,), (Test(),), (method,), basis)
    raw = estimator.results(question.solver, problem, root)[0]._replace(doubtful=may_be_unsound(problem, root))
    if question.wants_influences:
        solution = assemble(problem, root, question.solver.settings)
        influences = matmul(matmul(jnp.asarray(question.contrast), invert(solution.bread)[0]), solution.scores.T)[0]
    return Answers(raw, influences, method)


class Responses:
    """`columns` are those that all share, and `cluster` numbers their rows' clusters. About `count` will come."""

    def __init__(
        self, question: Question, columns: Mapping[str, np.ndarray], cluster: np.ndarray, count: int, has_gaps: bool
    ) -> None:
        cost, pairwise = _GROUP_ROWS / count, question.model.pairs_rows()
        self.packing, self._has_gaps = plan_packing(cluster, pairwise=pairwise, group_cost=cost), has_gaps
        self._shared = [{name: each[rows] for name, each in columns.items()} for rows in self.packing.rows]
        example = self._batch(np.ones((2, len(cluster))))
        model = traced(question.model, jax.tree.map(lambda each: each[0], example), question.solver.exact)
        self._question = replace(question, model=model)
        self._solve = stage_for(analyse, (model, question.solver), example)
        self._test = stage_for(_answered, self._question, (example, self._solve.example))
        share = count // cores()  # one core compiles while the others wait
        self._compiled = [stage for stage in (self._solve, self._test) if stage.costs.is_worth_compiling(share)]
        list(threaded(lambda stage: stage.loop.compile(), self._compiled))

    @property
    def method(self) -> Method:
        return self._test.example.method

    @property
    def width(self) -> int:
        """The responses to give at once."""
        return min(_MOST_AT_ONCE, self._solve.costs.lanes, self._test.costs.lanes)

    def __call__(self, responses: np.ndarray, most_steps: int | None = None) -> Answers:
        """`[responses, rows]`, with NaN where one is missing. Each must have some value."""
        question, data, solver = self._question, self._batch(responses), self._question.solver
        if most_steps is not None:
            steps = np.minimum(solver.settings.max_steps, np.int32(most_steps))
            solver = eqx.tree_at(lambda each: each.settings.max_steps, solver, np.asarray(steps))
        roots = self._solve((question.model, solver), data, compiled=self._solve in self._compiled)
        return self._test(question, (data, roots), compiled=self._test in self._compiled)

    def _batch(self, responses: np.ndarray) -> Clusters:
        def alike(array: np.ndarray) -> np.ndarray:
            return np.broadcast_to(narrowed(array), (len(responses), *array.shape))

        groups, seen = [], ~np.isnan(responses)
        if self._has_gaps:
            responses = np.where(seen, responses, np.take_along_axis(responses, seen.argmax(1)[:, None], 1))
        for rows, mask, shared in zip(self.packing.rows, self.packing.masks, self._shared, strict=True):
            columns = Rows({name: alike(each) for name, each in shared.items()} | {"y": responses[:, rows]})
            groups.append(Group(columns, seen[:, rows] & mask[None] if self._has_gaps else alike(mask)))  # type: ignore[arg-type]
        return Packed(groups)
