"""Principal powers of I − H, and orthogonal factors, for batches of matrices that need not be symmetric.

Only products and inverses are used. `sqrtm`, `schur` and `eig` do not lower to CUDA, and there an SVD takes matrices
of more than 32 rows one at a time.
"""

from collections.abc import Callable
from functools import cache, cached_property, partial
from typing import NamedTuple

import numpy as np
from jax import Array

from gee_jax.engine.arrays import constant, for_some, if_needed, iterate, namespace, repeat
from gee_jax.engine.chunks import only
from gee_jax.engine.linalg import determinant_of_two, dots, epsilon, identity_like, inverse, matmul, transpose
from gee_jax.inference.matrices import Explicit, Implicit, Matrices, Thin, core, lifted

_SMALL = 0.25  # the norm of H below which the binomial series is used
_MOST_TERMS = 34  # for that norm, and an exponent of four
_HALVINGS = 10  # seven take an eigenvalue of 1e-8 within `_SMALL` of one
_ROOT_STEPS = 40
_NEAR, _NEAR_STEPS = 0.95, 10  # a norm of I − M, and the steps that take it to rounding
_POLAR_STEPS = 46  # from a singular value at the level of rounding

_Root = tuple[Array, Array, Array]  # what ends the loop, the root so far, and what is left of M


class _Sizes(NamedTuple):
    large: Array  # which H are too large for the series
    norm: Array  # the greatest among the others

    @classmethod
    def of(cls, norms: Array) -> "_Sizes":
        small = norms < _SMALL
        return cls(~small, only(small, norms).max())

    def joined(self, of_small: Array, of_large: Callable[[], Array]) -> Array:
        """Each is zero where the other applies."""
        return if_needed(self.large.any(), lambda: of_small + of_large(), of_small)


class Powers:
    """Where H has an eigenvalue of one, I − H is singular and its powers are generalised: zero in that direction.

    Args:
        leverage: H.
        by_series: Whether to use the binomial series for each H that is small. It can be applied to vectors.
    """

    def __init__(self, leverage: Explicit, by_series: bool = False) -> None:
        self._leverage, self._by_series, self.core = leverage, by_series, core(leverage)

    @cached_property
    def _sizes(self) -> _Sizes:
        return _Sizes.of(_norms(self.core))

    @cached_property
    def split(self) -> tuple[Array, Array]:
        """Of the core: the projector on the directions of eigenvalue one, and (I − H)⁻¹ − I where no series serves."""
        if not self._by_series:
            return _split_singular(self.core)
        return for_some(self._sizes.large, _split_singular, (self._zeros, self._zeros), self.core)

    @cached_property
    def _zeros(self) -> Array:
        return namespace(self.core).zeros(self.core.shape, self.core.dtype)

    @property
    def may_be_singular(self) -> Array:
        return (self._sizes.large if self._by_series else self.split[0]).any()

    def excess(self) -> Matrices:
        """(I − H)⁻¹ − I, with no subtraction to lose digits."""
        if not self._by_series:
            return lifted(self._leverage, self.split[1])
        return self._implicit(lambda: self._excess, self.split[1], self._sizes, 1.0, near_identity=False)

    @cached_property
    def _excess(self) -> Array:
        large, norm = self._sizes
        return self._sizes.joined(_geometric(only(~large, self.core), _terms(norm, 1.0)), lambda: self.split[1])

    @cached_property
    def _root(self) -> Array:
        return _inverse_root(identity_like(self.core) - self.core + self.split[0])

    def power(self, exponent: Array | float) -> Matrices:
        """(I − H)^(−exponent), for one exponent from 0 to 4, or for an array `[k, 1, 1]` of any."""
        if not self._by_series:
            power = _exact_power(self.core, *self.split, exponent, lambda: self._root)
            return lifted(self._leverage, power, near_identity=True)
        if isinstance(exponent, float):
            sizes, compute, own = self._sizes, partial(_exact_power, exponent=exponent), list[Array]()
        else:
            sizes, compute, own = _Sizes.of(_norms(self.core) * _stretch(exponent)), partial(_exact_power), [exponent]
        exact = for_some(sizes.large, compute, self._zeros, self.core, *self.split, *own)

        def formed() -> Array:
            if isinstance(exponent, float) and exponent.is_integer():
                return _whole_power(self._excess, exponent)
            eye = only(~sizes.large, identity_like(exact))
            return sizes.joined(_series(eye, self.core, exponent, _terms(sizes.norm, exponent)), lambda: exact)

        return self._implicit(formed, exact, sizes, exponent, near_identity=True)

    def _implicit(
        self, formed: Callable[[], Array], exact: Array, sizes: _Sizes, exponent: Array | float, near_identity: bool
    ) -> Matrices:
        """`exact` is the result for the large H, and zero for the others."""
        if isinstance(self._leverage, Thin):
            return lifted(self._leverage, formed(), near_identity)

        def applied(rows: Array, turned: bool) -> Array:
            rows = namespace(exact).broadcast_to(rows, (len(exact), *rows.shape[-2:]))
            small = only(~sizes.large, rows if near_identity else _times(rows, self.core, turned))
            total = _series(small, self.core, exponent, _terms(sizes.norm, exponent) - 1, turned)
            return sizes.joined(total, lambda: _times(rows, exact, turned))

        return Implicit(cache(formed), applied)


def _norms(matrices: Array) -> Array:
    """Frobenius's, which grows more slowly with the number of parameters than a row sum."""
    flat = constant(matrices).reshape(len(matrices), -1)
    return namespace(flat).sqrt(dots(flat, flat))


def _times(rows: Array, matrices: Array, turned: bool) -> Array:
    """Times the matrices, or their transposes."""
    return transpose(matmul(matrices, transpose(rows))) if turned else matmul(rows, matrices)


def _terms(norm: Array, exponent: Array | float) -> Array:
    """The first power of H that is below rounding. Its coefficient grows by less than 16 with each unit of exponent."""
    xp = namespace(norm)
    largest = exponent if isinstance(exponent, float) else 4.0
    return xp.ceil(float(np.log(epsilon() * 16 ** (1 - largest))) / xp.log(xp.maximum(norm, epsilon())))


def _stretch(exponent: Array | float) -> Array | float:
    """Beyond an exponent of four, the series converges no more slowly than it does there for so many times the norm."""
    return 1.0 if isinstance(exponent, float) else namespace(exponent).maximum(1, abs(constant(exponent)[:, 0, 0]) / 4)


def _series(rows: Array, leverage: Array, exponent: Array | float, terms: Array, turned: bool = False) -> Array:
    """rows (I − H)^(−exponent) by the binomial series, up to the power `terms` of H."""

    def horner(state: tuple[Array, Array], rows: Array, leverage: Array, less_one: Array) -> tuple[Array, Array]:
        k, total = state
        gain = 1 + less_one / namespace(k).maximum(k, 1)  # a batch's spare steps must not spoil its derivatives
        return k - 1, rows + gain * _times(total, leverage, turned)

    return iterate(_MOST_TERMS, lambda state: state[0] > 0, horner, (terms, rows), rows, leverage, exponent - 1)[1]


def _geometric(leverage: Array, terms: Array) -> Array:
    """H + H² + … = H(I + H)(I + H²)(I + H⁴)…, to at least so many terms."""

    def double(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        wanted, total, power = state
        power = matmul(power, power)
        return wanted / 2, total + matmul(total, power), power

    square = matmul(leverage, leverage)
    total = leverage + square
    start = (terms / 4, total + matmul(total, square), square)
    return iterate(_MOST_TERMS.bit_length(), lambda state: state[0] > 1, double, start)[1]


def _split_singular(leverage: Array) -> tuple[Array, Array]:
    """The projector P on the directions where H has eigenvalue one, and (I − H)⁻¹ − I."""
    rest = identity_like(leverage) - leverage
    gap = epsilon() ** 0.5
    plain = inverse(rest)

    def separate() -> tuple[Array, Array]:
        def purify(_: Array, nearly: Array) -> Array:  # sends eigenvalues below a half to 0, and the others to 1
            square = matmul(nearly, nearly)
            return 3 * square - 2 * matmul(square, nearly)

        projector = repeat(12, purify, gap * inverse(rest + gap * identity_like(rest)))
        return projector, inverse(rest + projector)

    regular = (abs(plain) < 0.01 / gap).all()
    projector, reciprocal = if_needed(~regular, separate, (namespace(rest).zeros_like(rest), plain))
    return projector, matmul(leverage, reciprocal) - 2 * projector


def _exact_power(
    leverage: Array, projector: Array, excess: Array, exponent: Array | float, root: Callable[[], Array] | None = None
) -> Array:
    """`root` gives (I − H + P)^(−½), where several powers share it."""
    if isinstance(exponent, float) and exponent.is_integer():
        return _whole_power(excess, exponent)
    rest = identity_like(excess) - leverage + projector
    half = root() if root else _inverse_root(rest)
    if isinstance(exponent, float) and exponent == 0.5:
        return half - projector
    power = _real_power(matmul(rest, half), exponent)
    return matmul(power, power) - projector


def _whole_power(excess: Array, exponent: float) -> Array:
    return namespace(excess).linalg.matrix_power(identity_like(excess) + excess, int(exponent))


def _inverse_root(matrices: Array) -> Array:
    """M^(−½). NaN where a negative eigenvalue leaves no real root.

    Each step multiplies the root by a factor, and M by its square, until M is I. Denman and Beavers' factor serves
    from anywhere. Newton and Schulz's needs no inverse, and is sure to find the principal root once ‖I − M‖ < 1.
    """
    xp, size = namespace(matrices), matrices.shape[-1]
    if size == 1:
        return 1 / xp.sqrt(matrices)
    if size == 2:
        shifted = matrices + xp.sqrt(determinant_of_two(matrices)) * identity_like(matrices)
        return inverse(shifted) * xp.sqrt(shifted[:, :1, :1] + shifted[:, 1:, 1:])

    def error(product: Array) -> Array:
        return _norms(product - identity_like(product))

    def is_far(state: _Root) -> Array:
        return (state[0] < _ROOT_STEPS) & (error(state[2]) > _NEAR).any()

    def denman_beavers(state: _Root) -> _Root:
        steps, root, product = state
        eye, reciprocal = identity_like(product), inverse(product)
        return steps + 1, matmul(root, eye + reciprocal) / 2, (eye + (product + reciprocal) / 2) / 2

    def newton_schulz(state: _Root) -> _Root:
        _, root, product = state
        factor = (3 * identity_like(product) - product) / 2
        return error(product).max() ** 2, matmul(root, factor), matmul(factor, matmul(product, factor))

    _, root, product = iterate(
        _ROOT_STEPS, is_far, denman_beavers, (xp.zeros((), int), identity_like(matrices), matrices)
    )
    is_near = (error(product) <= _NEAR)[:, None, None]
    start = (xp.ones((), matrices.dtype), root, xp.where(is_near, product, identity_like(product)))
    return xp.where(is_near, iterate(_NEAR_STEPS, lambda state: state[0] > epsilon(), newton_schulz, start)[1], np.nan)


def _real_power(matrices: Array, exponent: Array | float) -> Array:
    """M^(−exponent): square roots until M is near I, the series there, and squares to come back."""
    xp, eye = namespace(matrices), identity_like(matrices)

    def distance(near: Array, stretch: Array) -> Array:
        norms = _norms(identity_like(near) - near) * stretch
        return only(norms > 0, norms).max()  # leaves out any NaN

    def halve(state: tuple[Array, Array, Array], stretch: Array) -> tuple[Array, Array, Array]:
        root = matmul(state[1], _inverse_root(state[1]))
        return state[0] + 1, root, distance(root, stretch)

    stretch = xp.asarray(_stretch(exponent), matrices.dtype)
    start = (xp.zeros((), int), matrices, distance(matrices, stretch))
    count, near, norm = iterate(_HALVINGS, lambda s: (s[0] < _HALVINGS) & (s[2] > _SMALL), halve, start, stretch)
    # If the norm is still large, that is from skewed coordinates: the eigenvalues are near one.
    power = _series(eye, eye - near, exponent, _terms(xp.minimum(norm, _SMALL), exponent))
    return iterate(_HALVINGS, lambda s: s[0] > 0, lambda s: (s[0] - 1, matmul(s[1], s[1])), (count, power))[1]


def orthogonal_factor(matrices: Array, smallest: Array) -> Array:
    """Q of the polar decomposition, by the Newton-Schulz iteration with Chen and Chow's (2014) scaling.

    Each matrix's singular values lie between its `smallest` and one. Along any that are zero, Q is arbitrary.
    """
    xp = namespace(matrices)

    def improve(state: tuple[Array, Array]) -> tuple[Array, Array]:
        matrices, bound = state
        aim = xp.maximum(bound, 0.1)  # a bolder step would send the large values so low that they lose digits
        scale = xp.sqrt(3 / (1 + aim + aim**2))
        linear, cubic = 1.5 * scale, 0.5 * scale**3
        cubed = matmul(matrices, matmul(transpose(matrices), matrices))
        return linear * matrices - cubic * cubed, linear * bound - cubic * bound**3

    start = (matrices, smallest.clip(epsilon(), 1)[:, None, None])
    return iterate(_POLAR_STEPS, lambda state: (state[1] < 1 - 8 * epsilon()).any(), improve, start)[0]
