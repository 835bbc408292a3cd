"""The counter-based ciphers behind `jax.random` (Salmon, Moraes, Dror and Shaw, 2011), and keys as NumPy holds them."""

from collections.abc import Callable

import jax
import numpy as np

_ROTATIONS = (13, 15, 26, 6, 17, 29, 16, 24)
_PARITY = np.uint32(0x1BD11BDA)
_MULTIPLIERS = (np.uint64(0xD2511F53), np.uint64(0xCD9E8D57))
_KEY_STEPS = (np.uint32(0x9E3779B9), np.uint32(0xBB67AE85))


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
    keys, counter = words[:2], words[2:]
    for _ in range(10):
        (first_high, first_low), (second_high, second_low) = map(_halves, counter[::2], _MULTIPLIERS)
        counter = (second_high ^ counter[1] ^ keys[0], second_low, first_high ^ counter[3] ^ keys[1], first_low)
        keys = tuple(map(np.add, keys, _KEY_STEPS))
    return list(np.broadcast_arrays(*counter))


def _halves(word: np.ndarray, multiplier: np.uint64) -> tuple[np.ndarray, np.ndarray]:
    product = word * multiplier
    return (product >> 32).astype(np.uint32), product.astype(np.uint32)


CIPHERS: dict[str, Callable[..., list[np.ndarray]]] = {"threefry2x32": threefry, "philox4x32": philox}
