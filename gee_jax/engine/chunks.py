"""Work over many clusters in bounded memory."""

from collections.abc import Callable, Iterable
from itertools import accumulate, pairwise

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from gee_jax.engine.arrays import namespace
from gee_jax.threads import briefly

# Arrays with an entry for each item, and arrays that are totals over the items.
Fold = tuple[PyTree, PyTree]
# fn(items, fresh), where only the fresh items count in the totals.
ChunkFunction = Callable[[PyTree, Array], Fold]

_ONE_THREAD = 2**18  # multiplications
_SHORTEST_PIECE = 64  # rows
_PIECES_IN_A_TASK = 64


def spans_of(lengths: Iterable[int]) -> list[slice]:
    """Where pieces of these lengths lie when they are joined end to end."""
    return [slice(start, end) for start, end in pairwise(accumulate(lengths, initial=0))]


def chunk_length(elements_per_item: int, budget: int = 2**18) -> int:
    """On a CPU a chunk should stay in cache; an accelerator wants it far wider."""
    widening = 1 if jax.default_backend() == "cpu" else 64
    return max(1, budget * widening // max(1, elements_per_item))


def matrices_at_once(size: int) -> int:
    """A chunk of square matrices. The df kernel adds up size³ numbers for each chunk, so large ones need company."""
    return max(chunk_length(size**2), min(size, 2**23 // size**2))


def fold_chunks(fn: ChunkFunction, items: PyTree, length: int) -> Fold:
    """Applies `fn` to chunks along the first axis, joins its per-item outputs and adds up its totals.

    The last chunk overlaps the one before instead of being padded, which would copy the data. `fresh` marks the
    items that no earlier chunk held.
    """
    count = jax.tree.leaves(items)[0].shape[0]
    if count <= length:
        return fn(items, jnp.ones(count, dtype=bool))
    chunks = -(-count // length)
    length = -(-count // chunks)

    @jax.jit
    def apply(index: Array) -> tuple[Array, Fold]:
        start = jnp.minimum(index * length, count - length)
        chunk = jax.tree.map(lambda array: jax.lax.dynamic_slice_in_dim(array, start, length), items)
        return start, fn(chunk, start + jnp.arange(length) >= index * length)

    def step(carry: Fold, index: Array) -> tuple[Fold, None]:
        start, (each, total) = apply(index)
        joined = jax.tree.map(lambda a, b: jax.lax.dynamic_update_slice_in_dim(a, b, start, 0), carry[0], each)
        return (joined, jax.tree.map(jnp.add, carry[1], total)), None

    indices = jnp.arange(chunks)
    _, (each, total) = jax.eval_shape(apply, indices[0])
    empty = jax.tree.map(lambda a: jnp.zeros((count, *a.shape[1:]), a.dtype), each)
    zeros = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), total)
    return jax.lax.scan(step, (empty, zeros), indices)[0]


def fold_stored(stored: PyTree, fn: Callable[[PyTree, PyTree, Array], Fold], items: PyTree, length: int) -> Fold:
    """`fold_chunks` of `fn(stored, items, fresh)`, for JAX's arrays or NumPy's."""
    fold = fold_chunks if namespace(stored, items) is jnp else _fold_on_host
    return fold(lambda chunk, fresh: fn(chunk[0], chunk[1], fresh), (stored, items), length)


def _fold_on_host(fn: ChunkFunction, items: PyTree, length: int) -> Fold:
    count, outputs, total = len(jax.tree.leaves(items)[0]), [], None
    for start in range(0, count, length):
        chunk = jax.tree.map(lambda array, start=start: array[start : start + length], items)
        each, own = fn(chunk, np.ones(min(length, count - start), bool))  # type: ignore[arg-type]
        outputs.append(each)
        total = jax.tree.map(np.add, total, own) if start else own
    return jax.tree.map(lambda *a: np.concatenate(a), *outputs), total


def cross_products(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """X'Y on every core, in pieces that BLAS gives to one thread.

    Its own threads gain little on tall, narrow matrices. They stall each other when the cores are busy, and afterwards
    they spin on the cores that the shards need.
    """
    length = _ONE_THREAD // max(1, left.shape[1] * right.shape[1])
    if length < _SHORTEST_PIECE or len(left) <= length:
        return left.T @ right
    whole, step = len(left) - len(left) % length, _PIECES_IN_A_TASK * length

    def from_row(start: int) -> np.ndarray:
        rows = slice(start, min(start + step, whole))
        first, second = (each[rows].reshape(-1, length, each.shape[1]) for each in (left, right))
        return (first.swapaxes(1, 2) @ second).sum(0)

    return sum(briefly(from_row, range(0, whole, step)), left[whole:].T @ right[whole:])


def join_folds(results: list[Fold]) -> Fold:
    each, totals = zip(*results, strict=True)
    return jax.tree.map(lambda *a: jnp.concatenate(a), *each), jax.tree.map(lambda *a: sum(a[1:], a[0]), *totals)


def only(keep: Array, values: Array) -> Array:
    """Zeroes the entries along the first axes that `keep` rules out."""
    xp = namespace(keep, values)
    if xp is np and keep.all():
        return values
    return xp.where(keep.reshape(keep.shape + (1,) * (values.ndim - keep.ndim)), values, 0)
