"""The counter-based ciphers behind `jax.random` (Salmon, Moraes, Dror and Shaw, 2011), and keys as NumPy holds them."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import numpy as np

_ROTATIONS = (13, 15, 26, 6, 17, 29, 16, 24)
_PARITY = np.uint32(0x1BD11BDA)
_MULTIPLIERS = (np.uint64(0xD2511F53), np.uint64(0xCD9E8D57))
_KEY_STEPS = (np.uint64(0x9E3779B9), np.uint64(0xBB67AE85))
_LOW, _HALF = np.uint64(2**32 - 1), np.uint64(32)
_PIECE = 8192
Words = TypeVar("Words", np.ndarray, jax.Array)


def is_key(dtype: np.dtype) -> bool:
    return not isinstance(dtype, np.dtype)


def as_numpy(value: object, dtype: np.dtype) -> np.ndarray:
    """A key becomes one item of raw bytes, so that arrays of keys have their own shape."""
    if not is_key(dtype) or isinstance(value, np.ndarray):
        return np.asarray(value, None if is_key(dtype) else dtype)
    assert isinstance(value, jax.Array)
    return as_items(np.asarray(jax.random.key_data(value)))


def as_items(words: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(words).view(f"V{4 * words.shape[-1]}")[..., 0]


def as_words(items: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(items[..., None]).view(np.uint32)


def threefry(*words: np.ndarray) -> list[np.ndarray]:
    """Threefry-2x32 with 20 rounds, from two words of key and two of counter."""
    keys = (words[0], words[1], words[0] ^ words[1] ^ _PARITY)
    shape = np.broadcast_shapes(*(word.shape for word in words))
    first, second, spare = (np.empty(shape, np.uint32) for _ in range(3))
    np.add(words[2], keys[0], out=first)
    np.add(words[3], keys[1], out=second)
    for number in range(20):
        bits = _ROTATIONS[number % 8]
        first += second
        np.right_shift(second, 32 - bits, out=spare)
        second <<= bits
        second |= spare
        second ^= first
        if number % 4 == 3:
            injection = number // 4 + 1
            first += keys[injection % 3]
            second += keys[(injection + 1) % 3] + np.uint32(injection)
    return [first, second]


def philox(*words: np.ndarray) -> list[np.ndarray]:
    """Philox-4x32 with 10 rounds, from two words of key and four of counter."""
    flags = ["buffered", "external_loop", "zerosize_ok"]
    kinds = [["readonly"]] * len(words) + [["writeonly", "allocate"]] * 4
    types = [np.uint64] * len(words) + [np.uint32] * 4
    # In pieces that stay in the processor's cache through all the rounds.
    with np.nditer([*words, *[None] * 4], flags, kinds, types, order="C", buffersize=_PIECE) as pieces:  # type: ignore[call-overload]
        for piece in pieces:
            for result, word in zip(piece[6:], philox_rounds(piece[:2], piece[2:6]), strict=True):
                result[...] = word
        return list(pieces.operands[6:])


def philox_rounds(keys: Sequence[Words], counter: Sequence[Words]) -> Sequence[Words]:
    """Each word is the low half of 64 bits, and the other half is to be ignored."""
    for _ in range(10):
        first, second = ((word & _LOW) * factor for word, factor in zip(counter[::2], _MULTIPLIERS, strict=True))
        counter = ((second >> _HALF) ^ counter[1] ^ keys[0], second, (first >> _HALF) ^ counter[3] ^ keys[1], first)
        keys = [key + step for key, step in zip(keys, _KEY_STEPS, strict=True)]
    return counter


CIPHERS: dict[str, Callable[..., list[np.ndarray]]] = {"threefry2x32": threefry, "philox4x32": philox}
