"""A user's own covariance or df method: the classes to subclass, and what holds them to the package's contract."""

from __future__ import annotations

import inspect
import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree
from numpy.typing import ArrayLike

from gee_jax.engine.arrays import namespace
from gee_jax.engine.chunks import only
from gee_jax.engine.linalg import epsilon, invert, matmul, matvec
from gee_jax.engine.solution import Solution
from gee_jax.errors import DataError, is_number
from gee_jax.inference.contract import SANDWICH, CovarianceMethod, DfMethod, FitFacts
from gee_jax.inference.matrices import whole
from gee_jax.inference.powers import Powers
from gee_jax.inference.record import Chunk, Record
from gee_jax.tracing.trace import is_concrete
from gee_jax.tracing.traced import Frozen

SHOWN = "shown"  # in a fit's `Record.given`: its solution as the user sees it, and the slots of those clusters
_ONE_BY_ONE = 500  # calls that take less time than compiling them


class ClusterView:
    """One cluster, as `Covariance.adjustment` gets it.

    Attributes:
        leverage: L_i = Ω_i B, `[p, p]`. In a score test, B is that of the restricted fit.
        score: U_i, `[p]`.
        size: Its number of rows.

    Examples:
        >>> import gee_jax as gj
        >>> import jax.numpy as jnp
        >>> class ByTrace(gj.Covariance):
        ...     def adjustment(self, cluster, solution):
        ...         return jnp.eye(len(cluster.score)) / (1 - jnp.trace(cluster.leverage))
        >>> gj.glm("y ~ 1", {"y": [1.0, 2.0, 4.0, 7.0]}).se(ByTrace()).round(3).to_dict()
        {'Intercept': 1.528}
    """

    __slots__ = ("_balanced", "_maps", "leverage", "score", "size")

    def __init__(self, balanced: Array, score: Array, size: Array, maps: tuple[Array, ...]) -> None:
        self._balanced, self._maps = balanced, maps
        self.leverage, self.score, self.size = map(jnp.asarray, (maps[0] @ balanced @ maps[1], score, size))

    def power(self, exponent: float | Array) -> Array:
        """A power of I − L_i. Unlike `sqrtm` and `eig`, it runs on a GPU and allows a leverage of one.

        Args:
            exponent: A number, such as −0.5 for Kauermann and Carroll's T_i. It may depend on the cluster.

        Returns:
            (I − L_i)^exponent, `[p, p]`. It is NaN where there is no real root.

        Examples:
            >>> import gee_jax as gj
            >>> class ManclDeRouen(gj.Covariance):
            ...     def adjustment(self, cluster, solution):
            ...         return cluster.power(-1)
            >>> gj.glm("y ~ 1", {"y": [1.0, 2.0, 4.0, 7.0]}).se(ManclDeRouen()).round(3).to_dict()
            {'Intercept': 1.528}
        """
        xp, is_usual = namespace(self._balanced), is_number(exponent) and -4 <= exponent < 0
        wanted = -float(exponent) if is_usual else -xp.full((1, 1, 1), exponent, float)
        power, eye = whole(Powers(self._balanced[None]).power(wanted))[0], xp.eye(len(self._balanced))
        return jnp.asarray(eye + self._maps[0] @ (power - eye) @ self._maps[1])


class Covariance:
    """The base of a covariance of your own. Define `adjustment`, `matrix` or both, and pass an instance as `cov`.

    Both get a `Solution` for the coefficients as the model defines them, with nuisance blocks profiled out. For means,
    effects and `transform` the delta method comes afterwards. K is `(solution.sizes > 0).sum()`: the clusters are the
    data's own, but a generator or a resample may leave some empty. Where a fit's leverages use Ω̃_i, so do `omegas`.

    Write with `jax.numpy`. Plain NumPy and `if` serve for the questions of a fit, but `calibrate`, `Study` and
    `gj.covariance` compile your code and refuse them. Settings and outside variables are read anew at each use.

    Attributes:
        name: Its name in tables. The default is that of the class, with a dataclass's settings.
        default_df: The df where none are asked for: a name, a number or a `DegreesOfFreedom`.

    Examples:
        >>> import gee_jax as gj
        >>> class Between(gj.Covariance):
        ...     def adjustment(self, cluster, solution):
        ...         return cluster.power(-0.75)
        >>> fit = gj.glm("y ~ 1", {"y": [1.0, 2.0, 4.0, 7.0]})
        >>> [round(float(fit.se(cov).iloc[0]), 3) for cov in ("kc", Between(), "md")]
        [1.323, 1.422, 1.528]
    """

    name: str = ""
    default_df: "str | float | DegreesOfFreedom" = "fg"

    def adjustment(self, cluster: ClusterView, solution: Solution) -> ArrayLike:
        """The matrix that inflates one cluster's score, for V = B (Σ T_i U_i U_i' T_i') B'. The df methods use it too.

        Args:
            cluster: Has `leverage`, `score`, `size` and `power(exponent)`. What you return for an empty one is ignored.
            solution: All the clusters.

        Returns:
            T_i, `[p, p]`. The default is I.

        Examples:
            >>> import gee_jax as gj
            >>> import jax.numpy as jnp
            >>> class Doubled(gj.Covariance):
            ...     def adjustment(self, cluster, solution):
            ...         return 2 * jnp.eye(len(cluster.score))
            >>> gj.glm("y ~ 1", {"y": [1.0, 2.0, 4.0, 7.0]}).se(Doubled()).round(3).to_dict()
            {'Intercept': 2.291}
        """
        return jnp.eye(len(cluster.score))

    def matrix(self, solution: Solution) -> ArrayLike:
        """The whole covariance, for one that is not just the sandwich of `adjustment`.

        Args:
            solution: All the clusters. `gj.covariance(solution, name)` gives a built-in covariance to build on.

        Returns:
            V, `[p, p]`. The default is the sandwich of `adjustment`.

        Examples:
            >>> import gee_jax as gj
            >>> class Average(gj.Covariance):
            ...     def matrix(self, solution):
            ...         return (gj.covariance(solution, "kc") + gj.covariance(solution, "md")) / 2
            >>> gj.glm("y ~ 1", {"y": [1.0, 2.0, 4.0, 7.0]}).se(Average()).round(3).to_dict()
            {'Intercept': 1.429}
        """
        record = Record(jax.device_get(_numbers_of(solution)) if is_concrete(solution.scores) else solution)
        return UserCovariance(None, self.adjustment, self).matrix(record) * jnp.outer(record.unit, record.unit)


class DegreesOfFreedom:
    """The base of a df method of your own. Define `degrees`, and pass an instance as `df`.

    A plain function with the arguments of `degrees` serves too. What `Covariance` says of the solution, of NumPy and
    of settings holds here as well.

    Attributes:
        name: Its name in tables. The default is that of the class, with a dataclass's settings.

    Examples:
        >>> import gee_jax as gj
        >>> class TwoFewer(gj.DegreesOfFreedom):
        ...     def degrees(self, solution, contrast, adjustments):
        ...         return (solution.sizes > 0).sum() - 2
        >>> fit = gj.glm("y ~ 1", {"y": [1.0, 2.0, 4.0, 7.0]})
        >>> fit.summary("kc", TwoFewer()).frame["df"].tolist()
        [2.0]
    """

    name: str = ""

    def degrees(self, solution: Solution, contrast: Array, adjustments: Array) -> ArrayLike:
        """The degrees of freedom of one contrast. A test of several takes the smallest.

        Args:
            solution: All the clusters. For `kc_stack` and `md_stack` it is the whole stack.
            contrast: c, `[p]`.
            adjustments: The covariance's T_i, `[K, p, p]`, or the nearest if it has none.

        Returns:
            One number, which may be infinite. Unless it is positive, the test is NaN.

        Examples:
            >>> import gee_jax as gj
            >>> class Half(gj.DegreesOfFreedom):
            ...     def degrees(self, solution, contrast, adjustments):
            ...         return (solution.sizes > 0).sum() / 2
            >>> gj.glm("y ~ 1", {"y": [1.0, 2.0, 4.0, 7.0]}).summary(df=Half()).frame["df"].tolist()
            [2.0]
        """
        raise DataError(f"{type(self).__name__} must define degrees(self, solution, contrast, adjustments).")


@dataclass(frozen=True)
class UserCovariance(CovarianceMethod):
    """A function that gives V, one that gives T_i, or both. Once frozen, they are traces and `owner` is a name."""

    function: Callable[..., ArrayLike] | None
    per_cluster: Callable[..., ArrayLike] | None = None
    owner: object = field(default="custom", compare=False)
    is_users, allows_empty_slots = True, False
    if_missing = (
        "Its adjustment is not finite for some cluster, or the covariates are so nearly collinear that rounding "
        "spoils it. Check the formula, and centre the covariates."
    )

    @classmethod
    def of(cls, given: Covariance | Callable[[Solution], ArrayLike]) -> Self:
        if not isinstance(given, Covariance):
            return cls(_taking(given, "solution"), None, given)
        matrix, adjustment = (
            None if getattr(type(given), name) is getattr(Covariance, name) else _taking(getattr(given, name), takes)
            for name, takes in (("matrix", "solution"), ("adjustment", "cluster, solution"))
        )
        if matrix is None and adjustment is None:
            raise DataError(
                f"{type(given).__name__} must define adjustment(self, cluster, solution) or matrix(self, solution)."
            )
        return cls(matrix, adjustment, given)

    def __post_init__(self) -> None:
        traits = {"borrows_rank": True} if self.function else {"deletes_clusters": True, "is_unbiased": None}
        vars(self).update(traits, default_df=self.owner.default_df if isinstance(self.owner, Covariance) else "fg")

    @property
    def name(self) -> str:
        return _name_of(self.owner)

    @property
    def parent(self) -> CovarianceMethod:
        return SANDWICH if self.per_cluster is None else self

    def _checked(self, solution: Solution) -> Array:
        assert self.function is not None
        return _called(f"The covariance {self.name!r}", solution.bread.shape, self.function, solution)

    def _of_cluster(self, solution: Solution, maps: tuple[Array, ...], *own: Array) -> Array:
        assert self.per_cluster is not None
        if isinstance(self.per_cluster, Frozen):
            return self.per_cluster(solution, maps, *own)
        cluster = ClusterView(own[0], own[1], own[2], maps)
        return _called(f"The adjustment of {self.name!r}", solution.bread.shape, self.per_cluster, cluster, solution)

    def frozen(self, solution: Solution) -> Self:
        square, row, size = _shapes(solution)
        arguments = (eqx.filter_eval_shape(_numbers_of, solution), (square, square), square, row, size)
        function = self.function and Frozen.of(self._checked, solution)
        return type(self)(function, self.per_cluster and Frozen.of(self._of_cluster, *arguments), self.name)

    def afresh(self) -> CovarianceMethod:
        return replace(
            self,
            function=self.function and partial(self.function),
            per_cluster=self.per_cluster and partial(self.per_cluster),
        )

    def inputs(self, record: Record) -> Array | None:
        """T_i − I for each slot. It never leaves this record, so it is in its units."""
        if self.per_cluster is None:
            return None
        xp, (solution, slots), (to_scores, to_influence) = record.xp, _shown(record), record.users_coordinates()
        solution, places = _numbers_of(solution), np.zeros(len(record.live), int)
        places[slots] = np.arange(len(slots))
        leverages = record.each(lambda chunk: whole(chunk.leverage))[slots]

        def changes(*maps: Array) -> Array:
            own = (leverages, xp.asarray(solution.scores), xp.asarray(solution.sizes))
            found = _for_each(partial(self._of_cluster, solution, maps), *own) - xp.eye(record.p)[None]
            return only(record.live, _between(maps[1], found, maps[0])[places])

        found = changes(to_scores, to_influence)
        if record.basis is None:
            return found
        # The user's coordinates are ill-conditioned. The same work, rounded otherwise, shows what that has cost.
        noise = matvec(changes(to_scores * 1.1, to_influence / 1.1) - found, record.influence)
        return xp.where(abs(noise).sum(0).max() < epsilon() ** 0.25, found, np.nan)

    def inputs_for(self, fit: FitFacts) -> None:
        return None

    def adjustment(self, chunk: Chunk) -> Array:
        return chunk.record.xp.eye(chunk.record.p)[None] + self.inputs_in(chunk.record)[chunk.slots]

    def matrix(self, record: Record) -> Array:
        if self.function is None:
            return super().matrix(record)
        matrix = self._checked(_shown(record)[0])
        if record.basis is not None:
            matrix = (back := invert(record.basis)[0]) @ matrix @ back.T
        return matrix / jnp.outer(record.unit, record.unit)

    def matrix_for(self, fit: FitFacts, contrasts: np.ndarray) -> np.ndarray | None:
        if self.function is None:
            return None
        solution, rows = fit.as_shown(contrasts)
        return rows @ np.asarray(self._checked(solution)) @ rows.T


@dataclass(frozen=True)
class UserDf(DfMethod):
    """Its `kernel` is the user's. Once frozen, that is a trace for so many `clusters`, and `owner` is a name."""

    owner: object = field(default="custom", compare=False)
    clusters: int | None = None
    is_users = True

    @classmethod
    def of(cls, given: DegreesOfFreedom | Callable[..., ArrayLike]) -> Self:
        function = given.degrees if isinstance(given, DegreesOfFreedom) else given
        return cls("", _taking(function, "solution, contrast, adjustments"), owner=given)

    @property
    def name(self) -> str:
        return _name_of(self.owner)

    def _checked(self, *arguments: PyTree) -> Array:
        assert self.kernel is not None
        return _called(f"The df method {self.name!r}", (), self.kernel, *arguments)

    def frozen(self, solution: Solution) -> Self:
        solution = eqx.filter_eval_shape(_numbers_of, solution)
        kernel = Frozen.of(self._checked, solution, _shapes(solution)[1], solution.stored_omegas)
        return replace(self, kernel=kernel, owner=self.name, clusters=solution.sizes.shape[0])

    def __call__(self, record: Record, cov: CovarianceMethod, contrasts: Array) -> Array:
        xp, (solution, slots), (to_scores, to_influence) = record.xp, _shown(record), record.users_coordinates()
        solution, eye = _numbers_of(solution), xp.eye(record.p)[None]
        if self.clusters is not None:  # a sweep's spare slots come last
            slots, kept = slots[: self.clusters], ("scores", "sizes", "stored_omegas")
            solution = replace(solution, **{name: getattr(solution, name)[slots] for name in kept})

        def change(chunk: Chunk) -> Array:
            adjustment = cov.parent.adjustment(chunk)
            return 0 * whole(chunk.leverage) if adjustment is None else whole(adjustment) - eye

        cov.parent.inputs_in(record)  # before any loop over chunks
        changes = _between(to_scores, only(record.live, record.each(change))[slots], to_influence)
        rows = contrasts / record.unit[None, :]
        if record.basis is not None:  # the user's coordinates are ill-conditioned, perhaps beyond use
            has_digits = (abs(to_influence) @ abs(to_scores)).max() ** 2 * epsilon() < 1
            rows, changes = rows @ invert(record.basis)[0], xp.where(has_digits, changes, np.nan)
        adjustments = jnp.asarray(eye + changes)
        df = _for_each(lambda row: self._checked(solution, jnp.asarray(row), adjustments), rows)
        return xp.where(df > 0, df, np.nan)


def _name_of(owner: object) -> str:
    if not isinstance(owner, Covariance | DegreesOfFreedom):
        return owner if isinstance(owner, str) else getattr(owner, "__name__", "custom")
    settings = re.fullmatch(r"[\w.<>]+(\([^<>/\n]{1,60}\))", repr(owner))
    return str(owner.name or type(owner).__name__ + (settings[1] if settings else ""))


def _taking(function: Callable[..., PyTree], arguments: str) -> Callable[..., Array]:
    try:
        with suppress(ValueError):  # some have no signature
            inspect.signature(function).bind(*arguments.split(","))
    except TypeError:
        name = getattr(function, "__qualname__", repr(function)).rpartition("<locals>.")[2]
        raise DataError(f"{name} must be a function that takes ({arguments}).") from None
    return function


def _called(subject: str, shape: tuple[int, ...], function: Callable[..., ArrayLike], *arguments: PyTree) -> Array:
    try:
        value = function(*arguments)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise DataError(
            f"{subject} is compiled here. Write it with jax.numpy, not NumPy, SciPy or math, and with jnp.where in "
            "place of if."
        ) from error
    if value is None:
        raise DataError(f"{subject} returned nothing. End it with return.")
    if isinstance(value, str | Mapping):
        raise DataError(f"{subject} must return numbers, not {value!r}.")
    if np.iscomplexobj(value):  # as sqrtm and eig give
        value = jnp.asarray(value)
        value = jnp.where(abs(value.imag).max() <= epsilon() ** 0.5 * abs(value).max(), value.real, np.nan)
    if (value := jnp.asarray(value, dtype=float)).shape != shape:
        raise DataError(f"{subject} returned shape {value.shape}, not {shape or 'one number'}.")
    return value


def _for_each(function: Callable[..., Array], *items: Array) -> Array:
    """On the host the calls may be made one by one, which lets them use NumPy."""
    if namespace(items) is jnp:
        return jax.vmap(function)(*items)
    if len(items[0]) > _ONE_BY_ONE:
        with suppress(TypeError, ValueError, IndexError):  # a real fault comes up again below
            return np.asarray(jax.vmap(function)(*items))  # type: ignore[return-value]
    return np.array([function(*each) for each in zip(*items, strict=True)])  # type: ignore[return-value]


def _between(left: Array, matrices: Array, right: Array) -> Array:
    return matmul(matmul(left, matrices), right)


def _shown(record: Record) -> tuple[Solution, np.ndarray]:
    """In the user's coordinates, since a formula need not give the same variance in others."""
    if SHOWN in record.given:
        return record.given[SHOWN]
    solution, basis = record.solution, record.basis
    if basis is not None:
        if solution.stored_omegas is None:
            raise DataError(
                "A covariance function needs a well-conditioned design at this size. Centre the covariates."
            )
        back, reported = invert(basis)[0], solution.layout.reported
        solution = replace(
            solution,
            flat=solution.flat.at[reported].set(basis @ solution.flat[reported]),
            scores=solution.scores @ back,
            bread=back.T @ solution.bread @ back,
            stored_omegas=back.T @ solution.stored_omegas @ back,
        )
    return solution, np.arange(len(solution.sizes))


def _numbers_of(solution: Solution) -> Solution:
    """Without the data, whose shapes a sweep may change."""
    return replace(solution, solved=None, stored_omegas=solution.omegas)


def _shapes(solution: Solution) -> list[jax.ShapeDtypeStruct]:
    """Of a leverage, a score and a size."""
    p, dtype = solution.bread.shape[0], solution.bread.dtype
    return [jax.ShapeDtypeStruct(*each) for each in (((p, p), dtype), ((p,), dtype), ((), solution.sizes.dtype))]
