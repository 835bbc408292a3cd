"""What calibrate simulates from, and a user's own generator in that form."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax

from gee_jax.engine.clusters import Clusters
from gee_jax.engine.solution import Solution
from gee_jax.errors import unknown


class Simulator(NamedTuple):
    """`generate(key, state, clusters)` returns new columns."""

    generate: Callable[..., Any]
    state: Any
    notes: Sequence[str] = ()
    concerns: Sequence[str] = ()


def own_simulator(generate: Callable[..., Any], null: Solution, clusters: Any) -> Simulator:
    """A function of the key alone serves too, as in a `Study`."""
    slots = inspect.signature(generate).parameters.values()
    needed = sum(slot.default is slot.empty and slot.kind != slot.VAR_KEYWORD for slot in slots)
    function = _OfKeyAlone(generate) if needed == 1 else generate
    return Simulator(function, null.theta, ["Simulated by your generator, which must make the hypothesis true."])


class _OfKeyAlone(eqx.Module):
    generate: Callable[..., Any]

    def __call__(self, key: jax.Array, *_: Any) -> Any:
        return self.generate(key)


class Redrawn(eqx.Module):
    """The fit's clusters, with the columns that `generate` draws anew."""

    generate: Callable[..., Any]

    def __call__(self, key: jax.Array, state: Any, clusters: Any) -> Any:
        return _updated(clusters, self.generate(key, state, clusters))


def _updated(clusters: Any, new: Any) -> Any:
    if not isinstance(new, Mapping):
        return new
    old = clusters.columns if isinstance(clusters, Clusters) else clusters
    for name in new:
        if name not in old:
            raise unknown("simulated column", name, old)
    if isinstance(clusters, Clusters):
        return Clusters({**old, **new}, clusters.mask)
    return {name: _updated(part, new.get(name, {})) for name, part in old.items()}
