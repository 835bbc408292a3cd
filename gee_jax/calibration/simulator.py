"""What calibrate simulates from, and a user's own generator in that form."""

import inspect
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial
from typing import NamedTuple, TypeAlias

import jax
import numpy as np
from jaxtyping import PyTree

from gee_jax.engine.aliases import Aliased
from gee_jax.engine.clusters import Clusters
from gee_jax.engine.data_problem import DataProblem
from gee_jax.engine.equation import System
from gee_jax.engine.joint_problem import Joint, JointProblem, ModelData
from gee_jax.engine.problem import Problem
from gee_jax.engine.solution import Solution
from gee_jax.errors import DataError, listing, unknown
from gee_jax.limits import require_memory
from gee_jax.types import Numbers

# A joint model has data for each of its parts.
PlainData: TypeAlias = Clusters | dict[str, "PlainData"]


def plain_design(problem: Problem, numbers: np.ndarray, count: int) -> tuple[System | Joint, PlainData, bool]:
    """The system, its data as plain `[K, n]` arrays in the order of the labels, and whether its derivative is exact."""
    if isinstance(problem, JointProblem):
        parts = [
            plain_design(part, np.append(numbers, -1)[slot], count)
            for part, slot in zip(problem.parts, problem.slots, strict=True)
        ]
        systems, data, exact = zip(*parts, strict=True)
        joint = Joint(dict(zip(problem.names, systems, strict=True)))
        return joint, dict(zip(problem.names, data, strict=True)), any(exact)
    assert isinstance(problem, DataProblem)
    width = int(np.max(problem.sizes()))
    columns = {
        name: rectangle([g.columns[name] for g in problem.groups], numbers, count, width, name == "pair_x")
        for name in problem.groups[0].columns
    }
    mask = rectangle([group.mask for group in problem.groups], numbers, count, width)
    system = problem.system
    if isinstance(system, Aliased):
        system, columns = system.by_name(columns)
    return system, Clusters(columns, mask), problem.exact


def rectangle(
    groups: Sequence[Numbers], numbers: np.ndarray, count: int, width: int, over_pairs: bool = False
) -> np.ndarray:
    shape = (count, width, width, *groups[0].shape[3:]) if over_pairs else (count, width, *groups[0].shape[2:])
    require_memory(80 * np.prod(shape, dtype=float), "Calibrating on clusters of such different sizes", "Use a Study.")
    whole, start = np.zeros(shape, groups[0].dtype), 0
    for group in groups:
        own = numbers[start : (start := start + len(group))]
        rows: tuple[slice | np.ndarray, ...] = (slice(min(width, group.shape[1])),) * (1 + over_pairs)
        whole[(own[own >= 0], *rows)] = np.asarray(group)[(own >= 0, *rows)]
    return whole


# New clusters, or only the columns that change; for a joint fit, either of those by model.
Drawn = Clusters | Mapping[str, PyTree]


class Simulator(NamedTuple):
    """`generate(key, state, clusters)` returns new columns."""

    generate: Callable[..., Drawn]
    state: PyTree
    notes: Sequence[str] = ()
    concerns: Sequence[str] = ()


def own_simulator(generate: Callable[..., Drawn], null: Solution, clusters: ModelData) -> Simulator:
    """A function of the key alone serves too, as in a `Study`."""
    slots = inspect.signature(generate).parameters.values()
    needed = sum(slot.default is slot.empty and slot.kind != slot.VAR_KEYWORD for slot in slots)
    function = partial(_of_key_alone, generate) if needed == 1 else generate
    return Simulator(function, null.theta, ["Simulated by your generator, which must make the hypothesis true."])


def _of_key_alone(generate: Callable[..., Drawn], key: jax.Array, *_: object) -> Drawn:
    return generate(key)


def keeping(fixed: Collection[str], generate: Callable[..., Drawn], *arguments: PyTree) -> Drawn:
    """Refuses new values that the equations would never see."""
    new = generate(*arguments)
    if unseen := [name for name in (new if isinstance(new, Mapping) else fixed) if name in fixed]:
        raise DataError(
            f"The generator replaces {listing(sorted(unseen))}, but a formula's design was built from that once and "
            "for all. Return a dict with new responses only, or simulate whole data sets with gj.Study."
        )
    return new


def redrawn(generate: Callable[..., Drawn], key: jax.Array, parameters: Mapping[str, PyTree]) -> ModelData:
    """The fit's clusters, with the columns that `generate` draws anew."""
    return _updated(parameters["clusters"], generate(key, parameters["state"], parameters["clusters"]))


def _updated(clusters: PyTree, new: Drawn) -> PyTree:
    if not isinstance(new, Mapping):
        return new
    old = clusters.columns if isinstance(clusters, Clusters) else clusters
    for name in new:
        if name not in old:
            raise unknown("simulated column", name, old)
    if isinstance(clusters, Clusters):
        return Clusters({**old, **new}, clusters.mask)
    return {name: _updated(part, new.get(name, {})) for name, part in old.items()}
