"""What a simulation estimates."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import jax
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from gee_jax.engine.layout import as_vector
from gee_jax.errors import DataError, choose, unknown, whole_number
from gee_jax.inference.alternatives import TWO_SIDED
from gee_jax.types import ArrayFunction, Theta


@dataclass(frozen=True)
class Effect:
    """As the contrast of a `Target`: the marginal effect that `Fit.effects` gives, averaged over each replicate's rows.

    Args:
        term: A column of the estimator's formula.
        kind: `"difference"`, `"ratio"` or `"odds_ratio"`. For the last two, the estimates are logarithms, and so are
            the target's `truth` and `null`.

    Examples:
        >>> import gee_jax as gj
        >>> model, risks = gj.Regression("y ~ arm", family="binomial"), {"control_risk": 0.3, "treated_risk": 0.5}
        >>> target = {"risk difference": gj.Target(gj.Effect("arm"), truth=0.2)}
        >>> study = gj.Study(gj.generators.cluster_trial, model, target, ["auto"], {"planned": risks})
        >>> study.run(1000).summary().frame["mean_estimate"].round(1).tolist()
        [0.2]
    """

    term: str
    kind: str = "difference"

    def __post_init__(self) -> None:
        if not isinstance(self.term, str):
            raise DataError(f"An Effect names one column, as in Effect('arm'), not {self.term!r}.")
        kinds = {kind: kind for kind in ("difference", "ratio", "odds_ratio")}
        object.__setattr__(self, "kind", choose("kind", self.kind, kinds))


@dataclass(frozen=True)
class Limit:
    """As the truth of a `Target`: the value that one estimator tends to as the clusters grow in number.

    Args:
        estimator: Its name in the study. It must have the same target.
        replicates: How many to pool, as in `Study.limits`.

    Examples:
        >>> import gee_jax as gj
        >>> target, scenario = {"mean": gj.Target([1], truth=gj.Limit("glm"))}, {"shifted": {"mean": 2.0}}
        >>> study = gj.Study(gj.generators.normal_mean, {"glm": gj.models.GLM()}, target, ["kc/clusters"], scenario)
        >>> study.run(1000).summary().frame["bias"].abs().round(1).tolist()
        [0.0]
    """

    estimator: str
    replicates: int = 2000

    def __post_init__(self) -> None:
        if not isinstance(self.estimator, str):
            raise DataError(f"A Limit takes an estimator's name in the study, not a {type(self.estimator).__name__}.")
        object.__setattr__(self, "replicates", whole_number("replicates", self.replicates, 1))


class Unstated(float):
    """A truth that is only the default."""


ContrastLike: TypeAlias = str | Sequence[str] | ArrayLike | ArrayFunction | Effect
Truth: TypeAlias = ArrayLike | str | Callable[..., ArrayLike] | Limit | None
_ZERO = Unstated(0.0)


@dataclass(frozen=True, eq=False)
class Target:
    """A quantity to estimate in every replicate of a `Study`.

    `contrast` and `truth` may be dicts by estimator. A target does not apply to one that its `contrast` leaves out.

    Args:
        contrast: A term or a linear combination as text, such as `"b - a"`; a vector c for c'coef; a function of
            `theta`, which gets the delta method; or an `Effect`. Several of the first, a matrix, or a function with
            several values give simultaneous (max-t) rejection and coverage.
        truth: The true value: a number, one per row, the name of a scenario parameter, a function that takes a
            scenario's parameters as keywords, or a `Limit`. `None` leaves out bias and coverage.
        null: The value that each method tests.
        alternative: `"two-sided"`, or `"greater"` or `"less"` for one-sided tests and intervals. The contrast
            `"arm > -0.3"` sets both this and `null`.
        treatment: The column that the method `"permutation"` reassigns. The default is that of the contrast's term.

    Examples:
        >>> import gee_jax as gj
        >>> targets, grid = {"mean": gj.Target([1], truth="mean")}, {"mean": [0.0, 0.5]}
        >>> study = gj.Study(gj.generators.normal_mean, gj.models.GLM(), targets, ["kc/clusters"], grid=grid)
        >>> study.run(1000).summary().frame["bias"].abs().round(1).tolist()
        [0.0, 0.0]
    """

    contrast: ContrastLike | Mapping[str, ContrastLike]
    truth: Truth | Mapping[str, Truth] = _ZERO
    null: float = 0.0
    alternative: str = TWO_SIDED
    treatment: str | None = None


class Treatment(NamedTuple):
    """
    Attributes:
        column: Of the data.
        place: In that column, if it is a design.
        offset: The column in which to shift the responses by an effect. Empty if the target allows none.
        weight: Of the treatment's coefficient in the target.
    """

    column: str
    place: int | None = None
    offset: str = ""
    weight: float = 1.0

    @property
    def description(self) -> str:
        return repr(self.column) if self.place is None else f"column {self.place} of {self.column!r}"


class Test(NamedTuple):
    """Of one target."""

    null: float = 0.0
    side: int = 0
    treatment: Treatment | None = None  # where permutation is one of the methods

    def can_permute(self, value: np.ndarray) -> bool:
        """Whether permutation can test this value."""
        has_offset = self.treatment is not None and bool(self.treatment.offset)
        return bool(np.isfinite(value).all()) and (has_offset or not value.any())


def contrast_of(target: Target) -> ArrayFunction | np.ndarray:
    if callable(target.contrast):
        return target.contrast
    try:
        rows = np.atleast_2d(np.asarray(target.contrast, dtype=float))
    except (TypeError, ValueError):
        rows = np.empty((0, 0))
    if rows.ndim != 2 or not rows.size or not np.isfinite(rows).all() or not rows.any(1).all():
        raise DataError(
            f"A contrast must be text, a function, or finite numbers with no row of zeros, not {target.contrast!r}."
        )
    return rows


def values_of(contrast: ArrayFunction, theta: Theta) -> Array:
    try:
        return as_vector(contrast(theta))
    except (DataError, jax.errors.JAXTypeError, jax.errors.JAXIndexError):
        raise
    except (TypeError, ValueError, LookupError, AttributeError) as error:
        raise DataError(
            f"A target's function failed: {str(error).rstrip('.')}. It gets theta, whose parts have the shapes "
            f"{jax.tree.map(np.shape, theta)}, and not the names that tables print. Those serve in text, as in 'b - a'."
        ) from error


def truth_of(target: Target, parameters: Mapping[str, object], rows: int) -> np.ndarray:
    """NaN stands for none, and for a limit that has yet to be found."""
    if target.truth is None or isinstance(target.truth, Limit):
        return np.full(rows, np.nan)
    truth: object = target.truth(**parameters) if callable(target.truth) else target.truth
    if isinstance(truth, str):
        if truth not in parameters:
            raise unknown("scenario parameter", truth, parameters)
        truth = parameters[truth]
    try:
        values = np.broadcast_to(np.asarray(truth, dtype=float), (rows,))
    except (TypeError, ValueError):
        values = np.array([np.nan])
    if not np.isfinite(values).all():
        raise DataError(f"truth must be a finite number, or one for each of the {rows} rows, not {truth!r}.")
    return values
