"""A `RowKind` whose loss or residual, and whose mean, a user wrote."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree

from gee_jax.blocks.row_functions import one_number
from gee_jax.blocks.row_kind import Predictors, RowKind, average, weigh
from gee_jax.engine.chunks import only
from gee_jax.engine.clusters import Rows
from gee_jax.engine.layout import Blocks
from gee_jax.engine.linalg import epsilon
from gee_jax.engine.traced_system import FrozenElementwise
from gee_jax.errors import DataError, listing, unknown
from gee_jax.formulas import columns as kinds
from gee_jax.formulas.responses import Response, read_cases
from gee_jax.formulas.sample import Sample
from gee_jax.models.links import LINKS, Link
from gee_jax.tracing.dependence import depends_on
from gee_jax.types import ArrayFunction


@jax.tree_util.register_pytree_node_class
class _Eta(Rows):
    def __missing__(self, name: str) -> Array:
        raise unknown("linear predictor", name, self)


@dataclass(frozen=True, kw_only=True)
class UsersKind(RowKind):
    """
    Attributes:
        function: The loss or the residual of one row.
        is_loss: Which of the two it is.
        to_mean: Gives one row's fitted mean from its `eta`.
        init: A constant for some linear predictors to start from.
        information: As in `Equation`.
        values: Gives `on_row` for the stack's rows, from a stride, `y` and `eta`. It is set for each call.
        stride: Through those rows.
    """

    function: ArrayFunction | None
    is_loss: bool
    to_mean: ArrayFunction | None
    init: tuple[tuple[str, float], ...]
    information: bool
    values: Callable[..., PyTree] | None = None
    stride: int = 1

    is_users: ClassVar[bool] = True

    @property
    def has_loss(self) -> bool:  # type: ignore[override]
        return self.is_loss

    @property
    def is_likelihood(self) -> bool:  # type: ignore[override]
        return self.information

    @property
    def description(self) -> str:
        return f"custom {'loss' if self.is_loss else 'residual'}"

    def _called(self, function: ArrayFunction, *arguments: PyTree) -> PyTree:
        """The one plain dict among the arguments is `eta`."""
        has_several = len(self.predictors) > 1
        given = ((_Eta(each) if has_several else each["mean"]) if type(each) is dict else each for each in arguments)
        try:
            return function(*given)
        except TypeError as error:
            if has_several and "_Eta" in str(error):
                raise DataError(f"With predictors, eta is a dict of {listing(self.predictors)}.") from None
            if not has_several and "string indexing" in str(error):
                raise DataError("Without predictors=, eta is one number and no dict.") from None
            raise

    def without_functions(self) -> Self:
        return replace(self, function=None, to_mean=None)

    def on_row(self, y: Array, eta: Predictors, row: Rows) -> Array | list[Array]:
        """The loss, or a residual for each linear predictor."""
        assert self.function is not None
        values = self._called(self.function, y, eta, row)
        if self.is_loss:
            return one_number(values, "The loss")
        values = values if isinstance(values, Mapping) else {"mean": values}
        if set(values) != set(self.predictors):
            raise DataError(f"residual must return a dict with a number for each of {listing(self.predictors)}.")
        return [one_number(values[name], "The residual") for name in self.predictors]

    def losses(self, rows: Rows, eta: Predictors) -> Array:
        return self._of_rows(rows, eta)

    def residuals(self, theta: Blocks, rows: Rows, eta: Predictors) -> list[Array]:
        return super().residuals(theta, rows, eta) if self.is_loss else self._of_rows(rows, eta)

    def _of_rows(self, rows: Rows, eta: Predictors) -> PyTree:
        assert self.values is not None
        if "used" in rows:  # what the function does with the other rows must not reach the derivative
            eta = {name: only(rows["used"], each) for name, each in eta.items()}
        return self.values(self.stride, rows["y"], eta)

    def with_stride(self, stride: int) -> Self:
        return replace(self, stride=stride)

    def one_mean(self, eta: Predictors) -> Array:
        return eta["mean"] if self.to_mean is None else one_number(self._called(self.to_mean, eta), "The mean")

    def of_predictors(self, eta: Array) -> Array:
        return self.one_mean(dict(zip(self.predictors, eta, strict=True)))

    def mean(self, coefficients: Array, design: Array, offset: Array | float) -> Array:
        return jax.vmap(self.one_mean)(self.eta(coefficients, design, offset))

    @property
    def link(self) -> Link | None:
        if self.to_mean is None:
            return LINKS["identity"]
        shapes = tuple(jax.ShapeDtypeStruct((), jnp.result_type(float)) for _ in self.predictors)
        if depends_on(self.of_predictors, shapes)[1:].any():
            return None
        inverse = FrozenElementwise.of(lambda eta: self.one_mean(dict.fromkeys(self.predictors, eta.reshape(()))))
        return Link("custom", _no_forward, inverse)

    def read_response(self, sample: Sample) -> Response:
        column = sample.response
        return super().read_response(sample) if kinds.is_numeric(column) else read_cases(sample, column, whole=False)

    def start(self, rows: Rows, mask: Array) -> tuple[Array, Array]:
        guess = self.guess(rows, mask)
        if not self.is_loss:
            return guess, jnp.asarray(True)
        # Under separation each step adds about one to a logit. These stop before its tail would round to a false root.
        found, is_near = self.descended(guess, rows, mask, int(-0.8 * math.log(epsilon())))
        return jnp.where(is_near, found, guess), is_near

    def guess(self, rows: Rows, mask: Array) -> Array:
        """The best of some guesses: that the main predictor is linear in y, in ±log y or in its logit, or is zero.

        The others are then constant, as a spread might be written.
        """
        y, given = rows["y"], dict(self.init)
        near = (y + average(y, rows, mask)) / 2
        targets = jnp.stack([y, jnp.log(near), -jnp.log(near), jnp.log(near / (1 - near)), 0 * y])
        if "mean" in given:
            targets = (given["mean"] + rows.get("offset", 0.0) + 0 * y)[None]
        mains, residuals = jax.vmap(lambda target: self.location(rows, mask, target))(targets)
        spreads = jnp.sqrt(jax.vmap(lambda each: average(each**2, rows, mask))(residuals))
        units = {name: self.regress(rows, mask, jnp.ones(()), name) for name in self.predictors[1:]}

        def guesses(main: Array, spread: Array) -> Array:
            log = jnp.log(spread)
            constants: list[Array | float] = [log, 2 * log, -log, spread, 0.0, 1.0]
            constants = constants if units.keys() - given.keys() else [0.0]
            return jnp.stack(
                [jnp.concatenate([main, *(given.get(n, c) * unit for n, unit in units.items())]) for c in constants]
            )

        candidates = jax.vmap(guesses)(mains, spreads).reshape(-1, sum(self.widths))
        misfits = jax.vmap(lambda each: self._misfit(each, rows, mask))(candidates)
        usable = jnp.isfinite(misfits) & jnp.isfinite(candidates).all(1)
        return jnp.nan_to_num(candidates[jnp.argmin(jnp.where(usable, misfits, jnp.inf))])

    def _misfit(self, coefficients: Array, rows: Rows, mask: Array) -> Array:
        if self.is_loss:
            return self.loss(Blocks(mean=coefficients), rows, mask)
        # Far from the root the residuals have one sign, whether they grow there or fade.
        values = [weigh(each, rows, mask) for each in self.residuals(Blocks(), rows, self.eta_at(coefficients, rows))]
        return jnp.array([abs(each.sum()) / abs(each).sum() for each in values]).sum()


def _no_forward(mean: Array) -> Array:
    raise DataError("A CustomRegression has a mean for each linear predictor, but no link back from it.")
