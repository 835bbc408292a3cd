"""What calibrate simulates from, and a user's own generator in that form."""

import inspect
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import jax
from jaxtyping import PyTree

from gee_jax.engine.binding import ModelData
from gee_jax.engine.clusters import Clusters
from gee_jax.engine.solution import Solution
from gee_jax.errors import DataError, listing, unknown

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
