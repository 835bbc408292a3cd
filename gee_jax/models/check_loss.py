"""The exact minimum of a check loss, by the interior point method of Portnoy and Koenker (1997).

The dual problem is to maximise y'a over 0 ≤ a ≤ 1 with X'a = (1 − q) X'1. Its multipliers are β, and the parts of the
residuals above and below zero. Each step is Mehrotra's (1992) predictor and corrector.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from gee_jax.engine.linalg import epsilon, invert
from gee_jax.models.mean import least_squares, linear

_MOST_STEPS = 80
_SHORT_OF_THE_EDGE = 0.99995


class _Point(NamedTuple):
    beta: Array
    share: Array  # a
    rest: Array  # 1 − a, kept apart for its digits
    below: Array
    above: Array

    @property
    def gap(self) -> Array:
        return (self.share * self.below + self.rest * self.above).mean()

    def moved(self, step: "_Point") -> "_Point":
        """As far as keeps everything positive."""
        primal, dual = (
            _SHORT_OF_THE_EDGE
            / jnp.maximum(-step[k] / self[k], -step[k + 1] / self[k + 1]).max().clip(_SHORT_OF_THE_EDGE)
            for k in (1, 3)
        )
        lengths = (dual, primal, primal, dual, dual)
        return _Point(*(own + length * change for own, length, change in zip(self, lengths, step, strict=True)))


class CheckLoss(NamedTuple):
    """Σ ρ_q(y − x'β), as an `ExactForm`. Each row is multiplied by its weight."""

    x: Array
    y: Array
    q: Array

    def root(self, near: Array) -> Array:
        residuals = self.y - linear(self.x, near)
        unit = abs(residuals).mean()
        target, tolerance = residuals / unit, epsilon() ** 0.7
        first = _Point(0 * near, 1 - self.q, self.q, jnp.maximum(-target, 0) + 0.1, jnp.maximum(target, 0) + 0.1)

        def step(state: tuple[_Point, int]) -> tuple[_Point, int]:
            return self._step(state[0]), state[1] + 1

        last = jax.lax.while_loop(lambda s: (s[0].gap > tolerance) & (s[1] < _MOST_STEPS), step, (first, 0))[0]
        # The solution passes through the rows whose a stays inside its bounds.
        left = target - linear(self.x, last.beta)
        is_met = abs(left) < tolerance**0.5 * jnp.minimum(last.share, last.rest)
        change = unit * (last.beta + least_squares(self.x, left, 1.0 * is_met))
        return near + jnp.where(unit > 0, change, 0)

    def _step(self, now: _Point) -> _Point:
        weights = 1 / (now.above / now.rest + now.below / now.share)
        inverse, drift = invert((self.x * weights[:, None]).T @ self.x)[0], now.share - (1 - self.q)

        def towards(low: Array, high: Array) -> _Point:
            """The Newton step that changes a × below and (1 − a) × above by so much."""
            pull = low / now.share - high / now.rest
            beta = inverse @ ((weights * pull + drift) @ self.x)
            share = weights * (pull - linear(self.x, beta))
            return _Point(
                beta, share, -share, (low - now.below * share) / now.share, (high + now.above * share) / now.rest
            )

        low, high = -now.share * now.below, -now.rest * now.above
        trial = towards(low, high)
        aim = now.moved(trial).gap ** 3 / now.gap**2
        return now.moved(towards(aim + low - trial.share * trial.below, aim + high - trial.rest * trial.above))
