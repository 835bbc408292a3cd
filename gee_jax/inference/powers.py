"""Principal powers of I − H for batches of matrices that need not be symmetric.

Only products and inverses are used: `sqrtm`, `schur` and `eig` do not lower to every device. Loops have a fixed
length and skip their work once done, so reverse-mode derivatives pass through them.
"""

import numpy as np
from jax import Array

from gee_jax.engine.arrays import if_needed, namespace, repeat
from gee_jax.engine.linalg import dots, epsilon, identity_like, inverse, matmul

_SMALL_LEVERAGE = 0.01
_SMALL_TERMS = 8  # 0.01⁸ is below rounding
_HALVINGS = 10  # six take an eigenvalue of 1e-8 within 0.3 of one, where 36 terms of the series are exact
_ROOT_STEPS = 40


def norms(matrices: Array) -> Array:
    return abs(matrices).sum(-1).max(-1)


def all_small(leverage: Array) -> Array:
    """By the Frobenius norm, which grows more slowly with the number of parameters than a row sum."""
    return dots(leverage, leverage).sum(-1).max() < _SMALL_LEVERAGE**2


def series(leverage: Array, exponent: Array | float, terms: int = _SMALL_TERMS) -> Array:
    """(I − H)^(−exponent) by the binomial series, for small H."""
    eye = identity_like(leverage)

    def horner(step: Array, total: Array) -> Array:
        k = terms - 1 - step
        return eye + (exponent + k - 1) / k * matmul(leverage, total)

    return repeat(terms - 1, horner, eye)


def small_excess(leverage: Array) -> Array:
    """(I − H)⁻¹ − I = H(I + H)(I + H²)(I + H⁴) to rounding, for small H, with no subtraction to lose digits."""
    square = matmul(leverage, leverage)
    total = leverage + square
    total = total + matmul(total, square)
    return total + matmul(total, matmul(square, square))


def split_singular(leverage: Array) -> tuple[Array, Array]:
    """The projector P on the directions where H has eigenvalue one, and the inverse of I − H + P."""
    rest = identity_like(leverage) - leverage
    gap = epsilon() ** 0.5
    plain = inverse(rest)

    def separate() -> tuple[Array, Array]:
        def purify(_: Array, nearly: Array) -> Array:  # sends eigenvalues below a half to 0, and the others to 1
            square = matmul(nearly, nearly)
            return 3 * square - 2 * matmul(square, nearly)

        projector = repeat(12, purify, gap * inverse(rest + gap * identity_like(rest)))
        return projector, inverse(rest + projector)

    return if_needed(~(abs(plain).max() < 0.01 / gap), separate, (namespace(rest).zeros_like(rest), plain))


def square_root(matrices: Array) -> Array:
    """By the product form of the Denman-Beavers iteration. NaN where a negative eigenvalue leaves no real root."""
    eye = identity_like(matrices)

    def error(product: Array) -> Array:
        return norms(product - eye)

    def improve(root: Array, product: Array) -> tuple[Array, Array]:
        reciprocal = inverse(product)
        return matmul(root, eye + reciprocal) / 2, (eye + (product + reciprocal) / 2) / 2

    def step(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        return if_needed((error(state[1]) > epsilon() ** 0.6).any(), lambda: improve(*state), state)

    root, product = repeat(_ROOT_STEPS, step, (matrices, matrices))
    root = matmul(root, 3 * eye - product) / 2  # one more step, for which no inverse is needed
    return namespace(root).where((error(product) <= epsilon() ** 0.6)[..., None, None], root, np.nan)


def real_power(matrices: Array, exponent: Array | float) -> Array:
    """M^(−exponent): square roots until M is near I, the series there, and squares to come back."""
    eye = identity_like(matrices)

    def halve(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        near, count = state
        return if_needed((norms(eye - near) > 0.3).any(), lambda: (square_root(near), count + 1), state)

    near, count = repeat(_HALVINGS, halve, (matrices, namespace(matrices).zeros((), int)))

    def double(step: Array, result: Array) -> Array:
        return if_needed(step < count, lambda: matmul(result, result), result)

    return repeat(_HALVINGS, double, series(eye - near, exponent, terms=36))
