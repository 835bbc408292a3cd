"""Stands a user's functions in by their traces, so that no compiled program outlives what they read.

JAX caches by a function's identity. That misses a changed variable, and compiles again for a new lambda.
"""

import functools
from collections.abc import Callable, Hashable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Generic, NamedTuple, TypeVar

import equinox as eqx
import jax
from jaxtyping import PyTree

from gee_jax.errors import DataError
from gee_jax.tracing.digest import Digest, digest
from gee_jax.tracing.jaxprs import Kind, Rewrite
from gee_jax.tracing.pickling import SavedFunction, for_pickling, saved_digest
from gee_jax.tracing.trace import Outline, Trace, in_full_precision
from gee_jax.types import ArrayFunction

T = TypeVar("T")

# Whether derivatives hold working factors constant.
# A user context is part of jit's cache key, so a jitted helper is never reused in the wrong mode.
HELD = jax.make_user_context(default_value=False)


@dataclass(frozen=True)
class Unkeyed(Generic[T]):
    """Carries a value that has no part in any cache key."""

    value: T = field(compare=False)


class Traced(eqx.Module):
    """A function that computes what `source` did when `recorded`, for the shapes that it was then called with."""

    source: Unkeyed[ArrayFunction] = eqx.field(static=True)
    rewrite: Rewrite | None = eqx.field(static=True, default=None)
    traces: tuple[Trace, ...] = ()

    def __call__(self, *arguments: PyTree) -> PyTree:
        return self.trace_for(*arguments)(*arguments)

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        function = SavedFunction.of(self.source.value)
        return Traced, (Unkeyed(function), self.rewrite, tuple(for_pickling(each, function) for each in self.traces))

    def trace_for(self, *arguments: PyTree) -> Trace:
        if (trace := _matching(self.traces, Outline.of(arguments))) is None:
            raise DataError("The function does not work on data of the shape that this method needs. Use another.")
        return trace


def to_trace(function: ArrayFunction, rewrite: Rewrite | None = None) -> Traced:
    return Traced(Unkeyed(function), rewrite)


class _Call(NamedTuple):
    place: int
    arguments: Outline
    results: Outline
    is_held: bool


@functools.lru_cache(maxsize=32)
def _earlier_calls(key: Hashable) -> list[_Call]:
    return []


@in_full_precision
def recorded(tree: T, use: Callable[[T], object], use_key: Hashable | None = None) -> T:
    """The tree, with a trace for every call that `use` makes of a `Traced` in it. Nothing is computed.

    `use_key` names a use whose calls follow from the tree's outline and the shapes of their results. On a like tree
    those calls are then made directly, which spares tracing all that surrounds them.
    """
    nodes, structure = jax.tree.flatten(tree, is_leaf=lambda node: isinstance(node, Traced))
    functions = {place: node for place, node in enumerate(nodes) if isinstance(node, Traced)}
    if not functions:
        return tree

    def having(changed: dict[int, ArrayFunction]) -> T:
        return jax.tree.unflatten(structure, [changed.get(place, node) for place, node in enumerate(nodes)])

    earlier: list[_Call] = []
    if use_key is not None:
        with suppress(TypeError):  # some leaf has no hash
            earlier = _earlier_calls((use_key, Outline.of(tree), jax.enable_x64.value))
    calls: list[_Call | None] = []
    recorders = {place: _Recorder(place, function, calls) for place, function in functions.items()}
    if not _repeats(list(earlier), recorders):
        calls.clear()
        recorders = {place: _Recorder(place, function, calls) for place, function in functions.items()}
        eqx.filter_eval_shape(use, having({place: recorder.call for place, recorder in recorders.items()}))
        earlier[:] = [] if None in calls else filter(None, calls)
    return having({place: recorder.result() for place, recorder in recorders.items()})


def _repeats(calls: list[_Call], recorders: dict[int, "_Recorder"]) -> bool:
    """Whether each call works as it did. If not, the whole use will say what is wrong."""
    try:
        for call in calls:
            with HELD(call.is_held):
                if recorders[call.place].trace(call.arguments).program.results != call.results:
                    return False
    except Exception:  # the caller's code may raise anything
        return False
    return bool(calls)


class _Recorder:
    """Adds each new call to `calls`, and None for one that fails."""

    def __init__(self, place: int, function: Traced, calls: list[_Call | None]) -> None:
        self.place, self.function, self.traces, self.calls = place, function, function.traces, calls

    def trace(self, arguments: Outline) -> Trace:
        if (trace := _matching(self.traces, arguments)) is None:
            self.calls.append(None)
            _require_unchanged(self.function)
            trace = Trace.of(self.function.source.value, arguments, self.function.rewrite)
            self.traces += (trace,)
            self.calls[-1] = _Call(self.place, arguments, trace.program.results, HELD.value)
        return trace

    def call(self, *arguments: PyTree) -> PyTree:
        results = self.trace(Outline.of(arguments)).program.results
        return results.filled([jax.lax.full(each.shape, 0, each.dtype) for each in results.shapes])

    def result(self) -> Traced:
        return replace(self.function, traces=self.traces)


def _matching(traces: tuple[Trace, ...], arguments: Outline) -> Trace | None:
    return next((trace for trace in traces if trace.program.arguments == arguments), None)


def _require_unchanged(function: Traced) -> None:
    """A trace for new shapes must be of the same function as the earlier ones."""
    for earlier in function.traces[:1]:
        if Trace.of(function.source.value, earlier.program.arguments).fingerprint.text != earlier.fingerprint.text:
            raise DataError(
                "This needs the function on data of another shape, but a value that it reads has changed since the "
                "fit. Restore that value, or fit again."
            )


def traces_in(tree: PyTree) -> list[Trace]:
    return [node for node in jax.tree.leaves(tree, is_leaf=_is_trace) if _is_trace(node)]


def count(tree: PyTree, kind: Kind) -> int:
    """The operations of a kind from `operations.py`, in all the traces of a tree."""
    return sum(trace.count(kind) for trace in traces_in(tree))


def uses(tree: PyTree, kind: Kind) -> bool:
    return count(tree, kind) > 0


def rewritten(tree: T, rewrite: Rewrite) -> T:
    def change(node: object) -> object:
        return node.rewritten(rewrite) if isinstance(node, Trace) and node.holds(rewrite) else node

    return jax.tree.map(change, tree, is_leaf=_is_trace)


def _is_trace(node: object) -> bool:
    return isinstance(node, Trace)


@dataclass(frozen=True)
class Frozen:
    """A trace for a static field. It is compared by its values too, so a change in one compiles again."""

    trace: Trace = field(compare=False, repr=False)
    fingerprint: Digest
    source: ArrayFunction = field(compare=False, repr=False)

    @classmethod
    def of(cls, function: ArrayFunction, *arguments: PyTree, rewrite: Rewrite | None = None) -> "Frozen":
        trace = Trace.of(function, Outline.of(arguments), rewrite)
        return cls(trace, trace.fingerprint, function)

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        function = SavedFunction.of(self.source)
        return Frozen, (for_pickling(self.trace, function), saved_digest(self.fingerprint), function)

    def __call__(self, *arguments: PyTree) -> PyTree:
        return self.trace(*arguments)


class Fingerprinted:
    """A static setting that changes results in a way that its name does not show."""

    @property
    def fingerprint(self) -> Digest:
        raise NotImplementedError


def fingerprint(tree: PyTree) -> str:
    """Identifies what the traced functions in a tree compute. It is the same in every process."""
    return digest([trace.fingerprint for trace in traces_in(tree)], _frozen_in(tree)).text


def _frozen_in(value: object) -> list[Digest]:
    """Static fields are no leaves, so this walks the fields themselves."""
    if isinstance(value, Frozen | Fingerprinted):
        return [value.fingerprint]
    if isinstance(value, tuple):
        return [found for item in value for found in _frozen_in(item)]
    names = () if isinstance(value, Traced) else getattr(type(value), "__dataclass_fields__", ())
    return _frozen_in(tuple(getattr(value, name) for name in names)) if names else []
