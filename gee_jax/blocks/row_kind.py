"""Regressions whose rows each have a loss or a residual that depends on θ through linear predictors alone."""

import abc
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.linalg import block_diag

from gee_jax.blocks.array_expressions import Flags, either
from gee_jax.blocks.kind import Kind
from gee_jax.blocks.starts import from_a_share
from gee_jax.engine.chunks import only, spans_of
from gee_jax.engine.clusters import Rows
from gee_jax.engine.equation import Equation, Separable, with_fields
from gee_jax.engine.layout import Blocks
from gee_jax.engine.scores import Combination, Combined
from gee_jax.errors import DataError, UnsolvableError
from gee_jax.formulas import columns as kinds
from gee_jax.formulas.model_inputs import ModelInputs
from gee_jax.formulas.responses import Response, refuse_exact_fit, require_spare_rows
from gee_jax.formulas.sample import Coefficients, Sample, require_distinct
from gee_jax.formulas.whole_terms import PlacedDesign
from gee_jax.models.families import resolve_family
from gee_jax.models.links import LINKS, Link
from gee_jax.models.mean import least_squares, linear
from gee_jax.solver.descent import descend
from gee_jax.types import Numbers

Predictors = dict[str, Array]
_MOST_STEPS = 100  # of a descent


class Limits(NamedTuple):
    """What a kind asks of its rows, for NumPy's arrays or JAX's.

    Attributes:
        outside: Flags the responses that are out of range.
        range: Ends the sentence "The response must …", with the fix.
        needed: Flags for rows of which there must be one, by the complaint if there is none.
    """

    outside: Numbers | bool = False
    range: str = ""
    needed: Mapping[str, Numbers] = {}


@dataclass(frozen=True, kw_only=True)
class RowKind(Kind):
    """U = Σ w v x for each linear predictor, where v is minus the slope of `losses`, or else is `residuals`."""

    is_likelihood: ClassVar[bool] = False
    has_loss: ClassVar[bool] = True
    is_convex: ClassVar[bool] = False  # or its guess needs no descent for another reason
    needs_residuals: ClassVar[bool] = False  # for its scale or its density

    def losses(self, rows: Rows, eta: Predictors) -> Array:
        raise NotImplementedError

    def residuals(self, theta: Blocks, rows: Rows, eta: Predictors) -> list[Array]:
        """In forward mode, where a NaN that `where` discards does no harm."""

        def slope(name: str) -> Array:
            own = eta[name]
            return jax.jvp(lambda own: self.losses(rows, {**eta, name: own}), (own,), (jnp.ones_like(own),))[1]

        return [-slope(name) for name in eta]

    @abc.abstractmethod
    def guess(self, rows: Rows, mask: Array) -> Array:
        """At the coefficients."""

    def start(self, rows: Rows, mask: Array) -> tuple[Array, Array]:
        """With whether it is thought to be near the root."""
        guess = self.guess(rows, mask)
        return (guess, jnp.asarray(True)) if self.is_convex else self.descended(guess, rows, mask, _MOST_STEPS)

    def _start(self, theta: Blocks, rows: Rows, mask: Array) -> Array:
        return from_a_share(self._start_on, rows, mask, self.designs)

    def _start_on(self, stride: int, rows: Rows, mask: Array) -> tuple[Array, Array]:
        return self.with_stride(stride).start(rows, mask)

    def with_stride(self, stride: int) -> Self:
        """For one row in so many."""
        return self

    def limits(self, rows: Mapping[str, Numbers]) -> Limits:
        return Limits()

    @property
    def link(self) -> Link | None:
        return LINKS["identity"]

    def mean(self, coefficients: Array, design: Array, offset: Array | float) -> Array:
        assert self.link is not None
        return self.link.mean_and_slope(self.eta(coefficients, design, offset)["mean"])[0]

    def designs(self, design: Array) -> dict[str, Array]:
        """By linear predictor, in the order of the coefficients."""
        return {name: design[..., span] for name, span in zip(self.predictors, spans_of(self.widths), strict=True)}

    def eta(self, coefficients: Array, design: Array, offset: Array | float) -> Predictors:
        designs = self.designs(design)
        spans = spans_of(each.shape[-1] for each in designs.values())
        eta = {name: each @ coefficients[span] for (name, each), span in zip(designs.items(), spans, strict=True)}
        return {name: each + offset if name == "mean" else each for name, each in eta.items()}

    def eta_at(self, coefficients: Array, rows: Rows) -> Predictors:
        return self.eta(coefficients, rows["x"], rows.get("offset", 0.0))

    def blocks(self) -> Mapping[str, Equation]:
        options = {"information": self.is_likelihood and not self.is_weighted, "smooth": self.smooth}
        mean = Equation(Combined(self._factors), self._start, level="cluster", **options)  # type: ignore[arg-type]
        return {"mean": with_fields(mean, {"loss": self.loss}) if self.has_loss else mean}

    def _factors(self, theta: Blocks, rows: Rows, mask: Array) -> Combination:
        values = self.residuals(theta, rows, self.eta_at(theta["mean"], rows))
        weighted = tuple(weigh(each, rows, mask) for each in values)
        return Combination(tuple(self.designs(rows["x"]).values()), weighted, jnp.ones(()))

    def loss(self, theta: Blocks, rows: Rows, mask: Array) -> Array:
        return weigh(self.losses(rows, self.eta_at(theta["mean"], rows)), rows, mask).sum()

    def descended(self, guess: Array, rows: Rows, mask: Array, most_steps: int) -> tuple[Array, Array]:
        def scores(coefficients: Array) -> Array:
            found = self._factors(Blocks(mean=coefficients), rows, mask)
            return jnp.hstack([x * v[:, None] for x, v in zip(found.designs, found.values, strict=True)])

        return descend(lambda at: self.loss(Blocks(mean=at), rows, mask), scores, guess, most_steps)

    def regress(self, rows: Rows, mask: Array, target: Array, predictor: str = "mean") -> Array:
        """The coefficients of one linear predictor that come closest to a number, or to one for each row."""
        target = target - rows.get("offset", 0.0) * (predictor == "mean") + jnp.zeros(len(mask))
        return least_squares(self.designs(rows["x"])[predictor], only(mask, target), weigh(1.0, rows, mask))

    def location(self, rows: Rows, mask: Array, target: Array) -> tuple[Array, Array]:
        """Least squares for the main linear predictor, and its residuals."""
        beta = self.regress(rows, mask, target)
        return beta, only(mask, target - rows.get("offset", 0.0) - linear(self.designs(rows["x"])["mean"], beta))

    def censored(self, rows: Rows, mask: Array, side: Numbers) -> list[Separable]:
        """A term runs away if all the rows that it bears on are censored on one `side`."""
        used = mask & (rows.get("sampling_weights", 1) > 0)
        return [Separable("mean", self.designs(rows["x"])["mean"], side, used, True)]  # type: ignore[arg-type]

    def read(self, sample: Sample, *, is_main: bool) -> ModelInputs:
        return self.read_with(sample)

    def read_with(self, sample: Sample, **further: np.ndarray) -> ModelInputs:
        response = self.read_response(sample)
        columns = {
            "y": response.values,
            **further,
            **sample.numeric_roles("offset", "sampling_weights"),
        }
        self.require_limits(sample, columns)
        parts, designs = zip(*map(sample.design, sample.sides), strict=True)
        columns["x"] = designs[0] if len(designs) == 1 else np.hstack(designs)
        require_spare_rows(*columns["x"].shape)
        mean = self._joined(parts)
        if self.needs_residuals:
            refuse_exact_fit({**columns, "x": designs[0]}, resolve_family("gaussian"))
        return ModelInputs(sample, columns, {"mean": mean}, response.notes, response.event)

    def read_response(self, sample: Sample) -> Response:
        return Response(kinds.numbers(sample.response, "The response"))

    def require_limits(self, sample: Sample, columns: Mapping[str, np.ndarray]) -> None:
        limits, response = self.limits(columns), sample.response
        if np.any(outside := limits.outside):
            raise DataError(
                f"{response.name!r} is {columns['y'][outside][0]:g} in {kinds.rows_of(response, np.asarray(outside))}, "
                f"but the response must {limits.range}"
            )
        for complaint, flags in limits.needed.items():
            if not np.any(flags & (columns.get("sampling_weights", 1) > 0)):
                raise UnsolvableError(complaint)

    def _joined(self, parts: Sequence[Coefficients]) -> Coefficients:
        names = self.labels([part.names for part in parts])
        require_distinct(names)
        bases = [np.eye(len(part.names)) if part.basis is None else part.basis for part in parts]
        basis = None if all(part.basis is None for part in parts) else block_diag(*bases)
        further = [
            PlacedDesign.of(part.design).within(f"{name}.", span.start)
            for name, part, span in zip(self.predictors, parts, spans_of(map(len, bases)), strict=True)
        ]
        return Coefficients(names, basis, parts[0].placed, further[1:])

    def refused_rows(self, rows: Rows, used: Array) -> Flags:
        return self.limits(rows).outside  # type: ignore[return-value]

    def is_refused(self, start: Array, rows: Rows, used: Array, *, is_main: bool) -> Flags:
        counts = used & (rows.get("sampling_weights", 1) > 0)
        lacking = (~(counts & flags).any() for flags in self.limits(rows).needed.values())
        return either(used.sum() <= rows["x"].shape[-1], *lacking)


def weigh(values: Array | float, rows: Rows, mask: Array) -> Array:
    """Zero in the rows that do not count."""
    return jnp.where(mask, values * rows.get("sampling_weights", 1.0), 0.0)


def average(values: Array, rows: Rows, mask: Array) -> Array:
    return weigh(values, rows, mask).sum() / weigh(1.0, rows, mask).sum()
