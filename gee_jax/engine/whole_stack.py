"""Which nuisance blocks bear on the reported ones, and which blocks a user wrote."""

from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from gee_jax.engine.chunks import spans_of
from gee_jax.engine.data_problem import DataProblem
from gee_jax.engine.equation import ReadyEquation, System, is_built_in
from gee_jax.engine.joint_problem import Joint, JointProblem, Model
from gee_jax.engine.layout import Layout
from gee_jax.engine.problem import Problem
from gee_jax.engine.scores import BoundBlock
from gee_jax.tracing.dependence import has_slope_in
from gee_jax.tracing.marks import holding_working_factors

Part: TypeAlias = tuple[str, ...]  # as in `Block`


def own_blocks(model: Model) -> list[str]:
    """Those whose equations a user wrote. The weights of a lone `Regression` do not make it one."""
    if isinstance(model, Joint):
        return [name for system in model.systems for name in own_blocks(system)]
    if is_built_in(model):
        return []
    model = model.resolved()
    names = [name for name, equation in model.blocks().items() if not isinstance(equation, ReadyEquation)]
    return [] if names == _regressions(model) and len(names) == 1 else names


def _regressions(system: System) -> list[str]:
    return [hook.placed.place.name for hook in getattr(system, "offering", ()) if hasattr(hook, "placed")]


def own_parts(problem: Problem) -> tuple[Part, ...]:
    """The models, joined or alone, that have such a block in their whole stack."""
    own = _own(problem, ())

    def reporting_one(layout: Layout) -> tuple[Part, ...]:
        return tuple(dict.fromkeys(b.part for b in layout.blocks if not b.nuisance and (b.part, b.name) in own))

    found = reporting_one(problem.layout)
    return found if set(found) == {part for part, _ in own} else reporting_one(whole_stack(problem))


def _own(problem: Problem, part: Part) -> set[tuple[Part, str]]:
    if isinstance(problem, JointProblem):
        named = zip(problem.names, problem.parts, strict=True)
        return {found for name, each in named for found in _own(each, (*part, name))}
    assert isinstance(problem, DataProblem)
    return {(part, name) for name in own_blocks(problem.system)}


def whole_stack(problem: Problem) -> Layout:
    """The layout that also reports every block on which the reported Ω_i depend, directly or through others.

    Blocks that are read only through `working`, as a GEE's φ and α are, stay out.
    """
    layout = problem.layout
    return layout.reporting(_needed(problem, np.array([not block.nuisance for block in layout.blocks]))[layout.owners])


def _needed(problem: Problem, reported: np.ndarray) -> np.ndarray:
    if isinstance(problem, JointProblem):
        spans = spans_of(len(part.layout.blocks) for part in problem.parts)
        return np.concatenate([_needed(part, reported[span]) for part, span in zip(problem.parts, spans, strict=True)])
    assert isinstance(problem, DataProblem)
    needed, followed = reported.copy(), np.zeros_like(reported)
    while not needed.all() and len(waiting := np.flatnonzero(needed & ~followed)):
        needed |= _read_by(problem, problem.blocks[waiting[0]])
        followed[waiting[0]] = True
    return needed


def _read_by(problem: DataProblem, block: BoundBlock) -> np.ndarray:
    """From the code of the derivative, since a sum of Ω_i may vanish where its terms do not."""
    if not block.equation.smooth:
        return problem.order.reads[block.span.start, [span.start for span in problem.layout.spans]]
    parts = tuple(jax.ShapeDtypeStruct((each.size,), jnp.result_type(float)) for each in problem.layout.blocks)
    with holding_working_factors(not problem.exact):
        return has_slope_in(lambda parts: problem.block_scores(block, parts), parts)
