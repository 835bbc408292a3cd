"""Each operation of a graph in NumPy, for many replicates at once.

An array has its node's shape and then one more axis, of lanes: one for each replicate, or just one if they all agree.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
from jax.lax import GatherScatterMode, RoundingMethod
from jaxtyping import PyTree
from scipy import special

from gee_jax.tracing.stages import numpy_indexing as indexing
from gee_jax.tracing.stages.graph import Node
from gee_jax.tracing.stages.numpy_indexing import Rule
from gee_jax.tracing.stages.numpy_random import CIPHERS, as_items, as_words, is_key

_LIBRARY_PRODUCT = 2**11  # multiplications in one product of matrices, from which BLAS is quicker

_SAME_IN_NUMPY = "add neg abs sign floor ceil exp exp2 expm1 log log2 log1p sqrt cbrt square sin cos tan sinh cosh tanh"
_UFUNCS: dict[str, np.ufunc] = {
    **{name: getattr(np, {"neg": "negative"}.get(name, name)) for name in _SAME_IN_NUMPY.split()},
    **{f"a{name}": getattr(np, f"arc{name}") for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh", "tan2")},
    **{"sub": np.subtract, "mul": np.multiply, "max": np.maximum, "min": np.minimum, "nextafter": np.nextafter},
    **{"eq": np.equal, "ne": np.not_equal, "lt": np.less, "le": np.less_equal, "gt": np.greater},
    **{"ge": np.greater_equal, "is_finite": np.isfinite, "shift_left": np.left_shift},
    **{"and": np.bitwise_and, "or": np.bitwise_or, "xor": np.bitwise_xor, "not": np.invert},
    **{"erf": special.erf, "erfc": special.erfc, "erf_inv": special.erfinv},
    **{"igamma": special.gammainc, "igammac": special.gammaincc, "logistic": special.expit},
}


def _divide(node: Node) -> Rule:
    if node.dtype.kind == "f":
        return np.divide
    return lambda a, b: np.where(b == 0, ~np.zeros((), node.dtype), (a - np.fmod(a, b)) // b)


def _remainder(node: Node) -> Rule:
    if node.dtype.kind == "f":
        return np.fmod
    return lambda a, b: np.asarray(np.where(b == 0, a, np.fmod(a, b)))


def _integer_power(node: Node) -> Rule:
    def power(base: np.ndarray, exponent: int = node.params["y"]) -> np.ndarray:
        if exponent < 2:
            return base if exponent == 1 else np.ones_like(base) if exponent == 0 else 1 / power(base, -exponent)
        return np.square(power(base, exponent // 2)) if exponent % 2 == 0 else base * power(base, exponent - 1)

    return power


def _convert(node: Node) -> Rule:
    if node.inputs[0].dtype.kind != "f" or node.dtype.kind not in "iu":
        return lambda values: values.astype(node.dtype)
    least, most = np.iinfo(node.dtype).min, np.iinfo(node.dtype).max

    def saturated(values: np.ndarray) -> np.ndarray:
        whole = np.maximum(np.where(np.isnan(values), 0, values), least).astype(node.dtype)
        return np.where(values >= most, node.dtype.type(most), whole)

    return saturated


def _round(node: Node) -> Rule:
    if node.params["rounding_method"] == RoundingMethod.TO_NEAREST_EVEN:
        return np.rint
    return lambda values: np.trunc(values) + np.trunc(2 * np.modf(values)[0])


def _select(node: Node) -> Rule:
    if node.inputs[0].dtype != bool:
        return lambda which, *cases: np.choose(which, cases, mode="clip")
    if node.dtype == bool:
        return lambda which, if_false, if_true: (which & if_true) | (~which & if_false)
    if (
        node.dtype in (np.float32, np.float64) and node.inputs[1].is_zero
    ):  # masking by bits has no branches to mispredict
        bits = np.dtype(f"i{node.dtype.itemsize}")
        return lambda which, _, values: (np.negative(which, dtype=bits) & values.view(bits)).view(node.dtype)
    return lambda which, if_false, if_true: np.asarray(np.where(which, if_true, if_false))


def _shift_right(kind: str, node: Node) -> Rule:
    read_as = np.dtype(f"{kind}{node.dtype.itemsize}")
    return lambda values, bits: (values.view(read_as) >> bits.view(read_as)).view(node.dtype)


def _in_total_order(compare: np.ufunc, node: Node) -> Rule:
    """As sorting has it, with −0 before 0 and NaN at an end."""
    if (dtype := node.inputs[0].dtype).kind != "f":
        return compare
    integer = np.iinfo(f"i{dtype.itemsize}")

    def rank(values: np.ndarray) -> np.ndarray:
        bits = values.view(integer.dtype)
        return bits ^ ((bits >> (integer.bits - 1)) & integer.max)

    return lambda first, second: compare(rank(first), rank(second))


ELEMENTWISE: dict[str, Callable[[Node], Rule]] = {
    **{name: lambda node: _UFUNCS[node.name] for name in _UFUNCS},
    **{f"{name}_to": partial(_in_total_order, _UFUNCS[name]) for name in ("eq", "lt", "le")},
    "div": _divide,
    "rem": _remainder,
    "pow": lambda node: lambda base, exponent: np.power(base, exponent.astype(node.dtype, copy=False)),
    "integer_pow": _integer_power,
    "rsqrt": lambda node: lambda values: 1 / np.sqrt(values),
    "lgamma": lambda node: lambda values: special.gammaln(np.where(values == -np.inf, np.inf, values)),
    "digamma": lambda node: lambda values: np.where(values == 0, np.nan, special.digamma(values)),
    "round": _round,
    "clamp": lambda node: lambda low, values, high: np.minimum(np.maximum(values, low), high),
    "select_n": _select,
    "convert_element_type": _convert,
    "shift_right_logical": partial(_shift_right, "u"),
    "shift_right_arithmetic": partial(_shift_right, "i"),
}


def _expand(node: Node) -> Rule:
    def expand(values: np.ndarray) -> np.ndarray:
        result = np.empty((*node.shape, values.shape[-1]), values.dtype)
        result[...] = values
        return result

    return expand


def _concatenate(node: Node) -> Rule:
    axis = node.params["axis"]
    ends = np.cumsum([piece.shape[axis] for piece in node.inputs]).tolist()
    places = [(slice(None),) * axis + (slice(start, end),) for start, end in zip([0, *ends], ends, strict=False)]

    def join(*pieces: np.ndarray) -> np.ndarray:
        result = np.empty((*node.shape, max(piece.shape[-1] for piece in pieces)), pieces[0].dtype)
        for place, piece in zip(places, pieces, strict=True):
            result[place] = piece
        return result

    return join


def _slice(node: Node) -> Rule:
    place = tuple(slice(own.start, own.stop, own.step) for own in node.params["ranges"])
    return lambda values: values[place]


def _reduce(node: Node) -> Rule:
    by, options = _UFUNCS[node.params["by"]], {"axis": node.params["axes"], "dtype": node.dtype}
    if not node.inputs[0].size and by.identity is None:
        least, most = (
            (-np.inf, np.inf) if node.dtype.kind == "f" else (np.iinfo(node.dtype).min, np.iinfo(node.dtype).max)
        )
        options["initial"] = least if by is np.maximum else most
    return lambda values: by.reduce(values, **options).reshape(*node.shape, values.shape[-1])


def _accumulate(by: np.ufunc, node: Node) -> Rule:
    axis, turn = node.params["axis"], (node.params["axis"],) * node.params["reverse"]
    return lambda values: np.flip(by.accumulate(np.flip(values, turn), axis, node.dtype), turn)


def _product(node: Node) -> Rule:
    (summed, batch), shapes = node.params["dimension_numbers"], [factor.shape for factor in node.inputs]
    free = [[a for a in range(len(shapes[side])) if a not in (*summed[side], *batch[side])] for side in (0, 1)]
    orders = [(*batch[0], *free[0], *summed[0]), (*batch[1], *summed[1], *free[1])]
    count, rows, inner = (math.prod(shapes[0][axis] for axis in axes) for axes in (batch[0], free[0], summed[0]))
    columns = math.prod(shapes[1][axis] for axis in free[1])

    def product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
        left = left.transpose(*orders[0], -1).reshape(count, rows, inner, left.shape[-1])
        right = right.transpose(*orders[1], -1).reshape(count, inner, columns, right.shape[-1])
        lanes = max(left.shape[-1], right.shape[-1])
        if rows * inner * columns < _LIBRARY_PRODUCT:
            result = np.einsum("bik...,bkj...->bij...", left, right)
        elif left.shape[-1] == 1:
            result = left[..., 0] @ right.reshape(count, inner, -1)
        elif right.shape[-1] == 1:
            result = right[:, None, :, :, 0].swapaxes(2, 3) @ left
        else:
            left, right = (np.ascontiguousarray(np.moveaxis(factor, -1, 0)) for factor in (left, right))
            result = np.ascontiguousarray(np.moveaxis(left @ right, 0, -1))
        return result.reshape(*node.shape, lanes)

    return product


def _pad(node: Node) -> Rule:
    settings = node.params["padding_config"]
    place = tuple(slice(low, end - high, gap + 1) for (low, high, gap), end in zip(settings, node.shape, strict=True))

    def pad(values: np.ndarray, filling: np.ndarray) -> np.ndarray:
        result = np.empty((*node.shape, max(values.shape[-1], len(filling))), values.dtype)
        result[...], result[place] = filling, values
        return result

    return pad


def _sort(node: Node) -> Callable[..., list[np.ndarray]]:
    axis, keys = node.params["dimension"], node.params["num_keys"]

    def sort(*operands: np.ndarray) -> list[np.ndarray]:
        whole = np.broadcast_arrays(*operands)
        order = np.lexsort(whole[keys - 1 :: -1], axis)
        return [np.take_along_axis(each, order, axis) for each in whole]

    return sort


def _counters(node: Node) -> Callable[..., list[np.ndarray]]:
    counts = np.arange(math.prod(node.params["shape"]), dtype=np.uint64).reshape(*node.params["shape"], 1)
    return lambda: [(counts >> 32).astype(np.uint32), counts.astype(np.uint32)]


_ON_KEYS = ("random_wrap", "random_unwrap", "dynamic_slice")
_SCATTERS = {"": None, "-add": np.add, "-sub": np.subtract, "-mul": np.multiply, "-min": np.minimum, "-max": np.maximum}
_RULES: dict[str, Callable[[Node], Callable[..., np.ndarray | list[np.ndarray]]]] = {
    **ELEMENTWISE,
    **{name: lambda node: CIPHERS[node.name] for name in CIPHERS},
    **{f"scatter{name}": partial(indexing.scatter, by) for name, by in _SCATTERS.items()},
    **{f"cum{name}": partial(_accumulate, _UFUNCS[by]) for name, by in {"sum": "add", "prod": "mul"}.items()},
    **{f"cum{name}": partial(_accumulate, _UFUNCS[name]) for name in ("max", "min")},
    "argmax": lambda node: lambda values: values.argmax(node.params["axes"][0]).astype(node.dtype),
    "argmin": lambda node: lambda values: values.argmin(node.params["axes"][0]).astype(node.dtype),
    "expand": _expand,
    "reshape": lambda node: lambda values: values.reshape(*node.shape, values.shape[-1]),
    "transpose": lambda node: lambda values: values.transpose(*node.params["order"], -1),
    "rev": lambda node: lambda values: np.flip(values, node.params["dimensions"]),
    "tile": lambda node: lambda values: np.tile(values, (*node.params["reps"], 1)),
    "slice": _slice,
    "concatenate": _concatenate,
    "pad": _pad,
    "reduce": _reduce,
    "dot_general": _product,
    "sort": _sort,
    "gather": indexing.gather,
    "dynamic_slice": indexing.dynamic_slice,
    "dynamic_update_slice": indexing.dynamic_update_slice,
    "bitcast_convert_type": lambda node: lambda values: values.view(node.dtype),
    "iota_2x32_shape": _counters,
    "random_wrap": lambda node: lambda words: as_items(words.swapaxes(-1, -2)),
    "random_unwrap": lambda node: lambda keys: as_words(keys).swapaxes(-1, -2),
    "optimization_barrier": lambda node: lambda *values: list(values),
}


def is_known(node: Node) -> bool:
    """False where only JAX knows the operation, this form of it, or its kind of number."""
    if node.operation is None:
        return True
    types = [each.dtype for each in (node, *node.inputs)]
    if node.name not in _RULES or not all(node.name in _ON_KEYS if is_key(each) else _is_plain(each) for each in types):
        return False
    match node.name:
        case "dot_general" | "mul":
            return len(set(types)) == 1
        case "pad":
            return all(min(settings) >= 0 for settings in node.params["padding_config"])
        case "bitcast_convert_type":
            return node.shape == node.inputs[0].shape
        case "gather":
            return node.params["mode"] != GatherScatterMode.ONE_HOT
        case "scatter":
            return node.params["update_jaxpr"] is None
    return True


def _is_plain(dtype: np.dtype) -> bool:
    return dtype.kind in "biuO" or dtype in (np.float32, np.float64)


def rule_for(node: Node) -> Callable[..., PyTree]:
    return _RULES[node.name](node)
