"""How a user declares estimating equations."""

import abc
import copy
import functools
import inspect
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, NamedTuple, Protocol, Self, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from gee_jax.engine.clusters import PRIVATE, Rows
from gee_jax.errors import DataError, choose, is_number
from gee_jax.tracing.traced import Traced
from gee_jax.types import ArrayFunction, Theta

Module = TypeVar("Module")

LEVELS = ("row", "cluster", "sample")
LONE_BLOCK = "theta"
# The column that numbers the visits, where the working correlation has no use for their times.
VISIT = f"{PRIVATE}visit"


class MeanParts(NamedTuple):
    """One cluster's U_i = D'V⁻¹r, with V = A^½ R A^½. Rows that are not used may hold anything."""

    slopes: Float[Array, "n p"]  # D
    deviations: Float[Array, " n"]  # the diagonal of A^½
    correlation: Float[Array, "n n"]  # R, of which only the part above the diagonal is read
    residuals: Float[Array, " n"]


class MeanModel(NamedTuple):
    """A regression whose U_i is D'V⁻¹r.

    Attributes:
        block: The block that holds its coefficients.
        parts: Takes `theta`, and one cluster's rows and mask.
        used: The rows that count.
        visits: Equal for rows of the same visit. None where they are known only by their position.
        is_spherical: Whether V is one multiple of I in every cluster.
    """

    block: str
    parts: Callable[[Theta, Rows, Array], MeanParts]
    used: Bool[Array, "K n"]
    visits: Float[Array, "K n"] | None
    is_spherical: bool


class Separable(NamedTuple):
    """A regression whose estimates run to infinity if its terms separate the responses.

    Attributes:
        block: The block that holds its coefficients.
        design: `[..., p]`, for some rows.
        side: 1 or −1 where only an infinite linear predictor of that sign gives the response, and otherwise 0.
        used: The rows that count.
        has_false_roots: Whether the equations may vanish all the same, as under a working correlation.
    """

    block: str
    design: jax.Array
    side: jax.Array
    used: jax.Array
    has_false_roots: bool


class ExactForm(Protocol):
    """A pytree with an entry for each row, from which a block's root follows exactly, given the other blocks."""

    def root(self, near: jax.Array) -> jax.Array: ...


class System(eqx.Module):
    """Anything that `solve` accepts: one equation, a stack or a built-in model.

    To write a model, subclass it and define `blocks`. Its settings are the fields of an equinox module.

    Examples:
        >>> import gee_jax as gj
        >>> from gee_jax.engine.equation import System
        >>> class Mean(System):
        ...     def blocks(self):
        ...         return {"mean": gj.Equation(lambda theta, row: row["y"] - theta["mean"], 0.0)}
        >>> gj.fit(Mean(), {"y": [1.0, 2.0, 4.0, 7.0]}).coef.round(2).to_dict()
        {'mean': 3.5}
    """

    @abc.abstractmethod
    def blocks(self) -> Mapping[str, "Equation"]:
        """The equations by name, in order."""

    def expose(self, theta: Mapping[str, Theta]) -> Theta:
        """The parameters as the system's own functions see them."""
        return theta

    def separable(self, rows: Rows, mask: jax.Array) -> Sequence[Separable]:
        """For arrays of JAX or of NumPy, with any leading axes."""
        return ()

    def mean_models(self, rows: Rows, mask: jax.Array) -> Sequence[MeanModel]:
        """Its regressions whose U_i is D'V⁻¹r, on a group of clusters. Offering one enables `cr2` and `pan`."""
        return ()

    def pairs_rows(self) -> bool:
        """Whether its work may grow with the square of a cluster's size. Only a ready function can deny that."""
        functions = [equation.fn for equation in self.blocks().values() if equation.level == "cluster"]
        return any(not isinstance(function, ReadyFunction) or function.pairs_rows for function in functions)

    @property
    def advised_covariance(self) -> str | None:
        """The name of one that `"auto"` should take in place of a corrected sandwich."""
        return None

    def beside(self, columns: Collection[str]) -> "System":
        """For data with these columns. In a formula, their names win over those of blocks."""
        return self

    def resolved(self) -> "System":
        """With equations in place of whatever is only `Declared`, for data that are arrays."""
        return self


class Equation(System):
    """One block of estimating equations, Σ_i U_i(θ) = 0, where U_i belongs to cluster i. Solve it with `gj.fit`.

    JAX finds the derivatives Ω_i = −∂U_i/∂θ', so write the functions with `jax.numpy`.

    Args:
        fn: The estimating function, `fn(theta, row)`, where `row` maps column names to values. It must be pure, and
            return the structure of `init`. In a stack its `theta` maps block names to values; alone, `theta` is the
            equation's own value.
        init: The starting value: a number, an array or any pytree, an equinox module included. It may also be a plain
            function `init(theta, rows, mask)` of all rows and of the starting values of earlier blocks.
        level: What `fn` sees. `"row"`: `fn(theta, row)` sees one row, and its results are summed over each cluster.
            `"cluster"`: `fn(theta, rows, mask)` sees one cluster's padded rows, with `mask` true for the real ones, and
            returns U_i. `"sample"`: `fn(theta, rows, mask)` sees all rows and returns each row's contribution.
        names: A name for each parameter. The keys of a dict `init` match by key. Other names follow its sorted keys.
        nuisance: Solve this block and allow for it in the variance, but leave it out of `coef` and of p.
        information: Declares that Ω_i is also the model's variance of U_i, as it is for the score of a likelihood.
        adjustment: `adjustment(theta)` is added once to Σ U_i, shared equally among the clusters. Use it for the "− p"
            of a moment estimator, or a penalty that the variance should allow for.
        prepare: `prepare(rows, mask)` returns further columns that do not depend on θ, such as a sort order. It runs
            once per data set, on the rows that a cluster-level or sample-level `fn` sees.
        symmetric: Use the symmetric part of this block's own square of Ω_i.
        penalty: `penalty(theta, clusters)` is added to Σ U_i in solving and in refits, but stays out of the U_i and Ω_i
            that covariances use. `clusters.sum(fn)` adds up `fn(rows, mask)` over the clusters.
        smooth: False declares steps in θ, as in a median's `y <= theta`. The estimate is then where Σ U_i crosses zero,
            and this block's rows of Ω_i come from induced smoothing. A fit or a `Study` also finds undeclared steps.

    Examples:
        >>> import gee_jax as gj
        >>> def moments(theta, row):
        ...     residual = row["weight"] - theta["mean"]
        ...     return {"mean": residual, "variance": residual**2 - theta["variance"]}
        >>> equation = gj.Equation(moments, init={"mean": 0.0, "variance": 1.0})
        >>> gj.fit(equation, gj.datasets.load("rat_pups"), cluster="litter").coef.round(3).to_dict()
        {'mean': 6.081, 'variance': 0.418}
    """

    fn: ArrayFunction
    init: Theta
    adjustment: ArrayFunction | None
    prepare: ArrayFunction | None
    penalty: ArrayFunction | None
    level: str = eqx.field(static=True)
    names: tuple[str, ...] | None = eqx.field(static=True)
    nuisance: bool = eqx.field(static=True)
    information: bool = eqx.field(static=True)
    symmetric: bool = eqx.field(static=True)
    smooth: bool = eqx.field(static=True)
    written_order: tuple[int, ...] | None = eqx.field(static=True)
    # For a loss. Forward mode is slower, but there a NaN that `where` discards does no harm.
    forward_mode: bool = eqx.field(static=True)
    # Only a regression block sets these three.
    loss: ArrayFunction | None  # called like `fn`, which is minus its gradient
    exact_form: Callable[[Theta, Rows, jax.Array], ExactForm] | None  # called like `fn`, for a block with steps
    fill: ArrayFunction | None  # a `prepare` for each cluster, where the block itself sees the whole sample
    # Only a ready block sets this. From its value, ΣU_i, its own bread and K: a step that needs no line search.
    safe_step: Callable[[jax.Array, jax.Array, jax.Array, jax.Array], jax.Array] | None = eqx.field(static=True)

    def __init__(
        self,
        fn: ArrayFunction,
        init: Theta,
        *,
        level: str = "row",
        names: Sequence[str] | None = None,
        nuisance: bool = False,
        information: bool = False,
        adjustment: ArrayFunction | None = None,
        prepare: ArrayFunction | None = None,
        symmetric: bool = False,
        penalty: ArrayFunction | None = None,
        smooth: bool = True,
    ) -> None:
        if not callable(fn):
            raise DataError(f"An Equation needs a function first and a starting value second, but got {fn!r} first.")
        self.fn = fn
        start = Start(init, None) if is_start_function(init) else Start.of(init)
        self.init, self.written_order = start.value, start.written_order
        self.level = choose("level", level, dict(zip(LEVELS, LEVELS, strict=True)))
        self.names = None if names is None else tuple(map(str, [names] if isinstance(names, str) else names))
        self.nuisance = bool(nuisance)
        self.information = bool(information)
        self.adjustment = adjustment
        self.prepare = prepare
        self.penalty = penalty
        self.symmetric = bool(symmetric)
        self.smooth = bool(smooth)
        self.forward_mode = False
        self.loss = self.exact_form = self.fill = self.safe_step = None
        if prepare is not None and self.level == "row":
            raise DataError("prepare applies to cluster-level and sample-level equations. Add the column to the data.")

    @staticmethod
    def from_loss(loss: ArrayFunction, init: Theta, **options: Any) -> "Equation":
        """Makes the equation that minimises a loss: U_i = −∂loss_i/∂θ, with θ this block's own parameters.

        Args:
            loss: Called like `fn`. Returns one number, or one per row at the sample level.
            init: The starting value.
            **options: As for `Equation`.

        Returns:
            An `Equation`.

        Examples:
            >>> import gee_jax as gj
            >>> squares = gj.Equation.from_loss(lambda theta, row: (row["y"] - theta) ** 2, 0.0, names=["mean"])
            >>> gj.fit(squares, {"y": [1.0, 2.0, 4.0, 7.0]}).coef.round(2).to_dict()
            {'mean': 3.5}
        """
        return LossEquation(loss, init, **options)

    def blocks(self) -> Mapping[str, "Equation"]:
        return {LONE_BLOCK: self}

    def expose(self, theta: Mapping[str, Theta]) -> Theta:
        return lone_block(theta)


class LossEquation(Equation):
    """An equation whose `fn` is a loss. The engine takes its gradient, since only it knows the block's name."""


class AssembledEquation(Equation):
    """This package's code around a user's functions of one row. So its mask and its risk sets need no check."""


class ReadyEquation(AssembledEquation):
    """One whose functions are all this package's own, so that the checks of a user's code pass it by."""


class ReadyFunction:
    """Reads nothing from outside and compares by value, as a built-in model does. So it needs no trace."""

    @property
    def pairs_rows(self) -> bool:
        return True


class Assembly(eqx.Module, ReadyFunction):
    """This package's code around other functions, which are its leaves. Only those are traced."""

    def changed(self, change: Callable[[ArrayFunction], ArrayFunction]) -> Self:
        return jax.tree.map(change, self, is_leaf=lambda node: callable(node) and not isinstance(node, Assembly))

    def anchors(self, theta: Theta, rows: Rows, mask: jax.Array) -> Mapping[str, jax.Array]:
        """Columns of one cluster, given which it keeps its slope at this θ, but bends less over a smoothing window."""
        return {}


class Moments(Equation):
    """More equations g than parameters, solved by iterated GMM (Hansen, 1982): U_i = working(G'S⁻¹) g_i.

    G = Σ∂g_i/∂θ' and S = Σg_i g_i' are sums over clusters, and S is not centred. `Fit.overidentification` tests
    whether all the equations can hold.

    Args:
        fn: As for `Equation`, but it returns the moments g: at least one for each parameter.
        init: The starting value.
        names: A name for each parameter.
        level: `"row"` or `"cluster"`, as for `Equation`.
        nuisance: As for `Equation`.

    Examples:
        >>> import gee_jax as gj
        >>> both = gj.Moments(lambda mean, row: [row["a"] - mean, row["b"] - mean], 0.0, names=["mean"])
        >>> gj.fit(both, {"a": [1.0, 2.0, 4.0, 7.0, 3.0], "b": [3.0, 2.0, 6.0, 5.0, 4.0]}).coef.round(2).to_dict()
        {'mean': 4.0}
    """

    def __init__(
        self,
        fn: ArrayFunction,
        init: Theta,
        *,
        names: Sequence[str] | None = None,
        level: str = "row",
        nuisance: bool = False,
    ) -> None:
        level = choose("level of Moments", level, {"row": "row", "cluster": "cluster"})
        super().__init__(fn, init, level=level, names=names, nuisance=nuisance)


class Start(eqx.Module):
    """A starting value.

    Attributes:
        value: With floats for numbers. JAX sorts the keys of its dicts.
        written_order: Its leaves' numbers in the order that the user wrote them, where that differs.
    """

    value: Theta
    written_order: tuple[int, ...] | None = eqx.field(static=True)

    @classmethod
    def of(cls, init: Theta) -> Self:
        if isinstance(init, cls):
            return init
        value = as_parameters(init)
        leaves, structure = jax.tree.flatten(value)
        order = _as_written(init, jax.tree.unflatten(structure, range(len(leaves))))
        return cls(value, None if order == sorted(order) else tuple(order))


def _as_written(init: Theta, numbered: Theta) -> list[int]:
    if isinstance(numbered, dict):
        return [number for key in init for number in _as_written(init[key], numbered[key])]
    if isinstance(numbered, list | tuple):
        return [number for pair in zip(init, numbered, strict=True) for number in _as_written(*pair)]
    return jax.tree.leaves(numbered)


class Stack(System):
    names: tuple[str, ...] = eqx.field(static=True)
    equations: tuple[Equation, ...]

    def blocks(self) -> Mapping[str, Equation]:
        return dict(zip(self.names, self.equations, strict=True))


class Composite(Stack):
    """Blocks with the hooks of the system that they came from. Those are part of every cache key."""

    exposing: Callable[[Mapping[str, Theta]], Theta]
    separating: tuple[Callable[[Rows, jax.Array], Sequence[Separable]], ...] = ()
    offering: tuple[Callable[[Rows, jax.Array], Sequence[MeanModel]], ...] = ()

    def expose(self, theta: Mapping[str, Theta]) -> Theta:
        return self.exposing(theta)

    def separable(self, rows: Rows, mask: jax.Array) -> Sequence[Separable]:
        return [regression for find in self.separating for regression in find(rows, mask)]

    def mean_models(self, rows: Rows, mask: jax.Array) -> Sequence[MeanModel]:
        return [model for offer in self.offering for model in offer(rows, mask)]


def lone_block(theta: Mapping[str, Theta]) -> Theta:
    return theta.get(LONE_BLOCK)


def all_blocks(theta: Mapping[str, Theta]) -> Theta:
    return theta


class Declared(System):
    """A block that becomes equations only once its neighbours are known.

    Regressions are the only kind, and `blocks/` relies on that. This class lets `stack` accept them without an import.
    """

    @abc.abstractmethod
    def among(self, stack: "Draft") -> System:
        """The equations of a whole stack that holds this block."""

    @abc.abstractmethod
    def with_steps(self) -> Self:
        """As if it had `smooth=False`."""

    def blocks(self) -> Mapping[str, Equation]:
        return self.resolved().blocks()


class Draft(System):
    """A stack in which some blocks are only declared. `columns` are those of its data that look like a block's name.

    Until they are known, every name in a formula is taken for a column.
    """

    names: tuple[str, ...] = eqx.field(static=True)
    parts: tuple[Equation | Declared, ...]
    columns: frozenset[str] | None = eqx.field(static=True, default=None)

    def beside(self, columns: Collection[str]) -> System:
        stems = tuple(f"{name}." for name in self.names)
        return Draft(self.names, self.parts, frozenset(each for each in columns if f"{each}.".startswith(stems)))

    @property
    def members(self) -> dict[str, Equation | Declared]:
        return dict(zip(self.names, self.parts, strict=True))

    def resolved(self) -> System:
        return next(part for part in self.parts if isinstance(part, Declared)).among(self)

    def blocks(self) -> Mapping[str, Equation]:
        return self.resolved().blocks()


def stack(**blocks: Equation | Declared) -> System:
    """Stacks named blocks into one system, U_i = (U_i^1, U_i^2, …).

    Each block's function gets `theta`, a dict of every block's value. Equations may depend on each other both ways.

    Args:
        **blocks: An `Equation`, `Moments`, a regression or a block from `gj.equations` for each name.

    Returns:
        A system for `gj.fit`, `gj.solve` or `gj.Study`.

    Examples:
        >>> import gee_jax as gj
        >>> mean = gj.Equation(lambda theta, row: row["y"] - theta["mean"], 0.0)
        >>> variance = gj.Equation(lambda theta, row: (row["y"] - theta["mean"]) ** 2 - theta["variance"], 1.0)
        >>> gj.fit(gj.stack(mean=mean, variance=variance), {"y": [1.0, 2.0, 4.0, 7.0]}).coef.round(2).to_dict()
        {'mean': 3.5, 'variance': 5.25}
    """
    if not blocks:
        raise DataError("stack needs at least one named equation, as in stack(mean=Equation(...)).")
    for name, block in blocks.items():
        if not isinstance(block, Equation | Declared):
            raise DataError(
                f"Block {name!r} is a {type(block).__name__}. Wrap its function as Equation(fn, init), or for a GLM "
                "or a GEE write Regression(formula)."
            )
    equations = tuple(block for block in blocks.values() if isinstance(block, Equation))
    if len(equations) < len(blocks):
        return Draft(tuple(blocks), tuple(blocks.values()))
    return Stack(tuple(blocks), equations)


def is_built_in(system: System) -> bool:
    """Those read nothing from outside, except through a family or a link of the user's."""
    return type(system).__module__.startswith(("gee_jax.models.", "gee_jax.estimators."))


def with_fields(module: Module, fields: Mapping[str, object]) -> Module:
    """`dataclasses.replace`, for a class whose constructor takes other arguments than its fields."""
    changed = copy.copy(module)
    for name, value in fields.items():
        object.__setattr__(changed, name, value)
    return changed


def is_start_function(init: object) -> bool:
    """Equinox modules are callable too, but they are parameters."""
    return (
        inspect.isfunction(init)
        or hasattr(init, "__self__")
        or isinstance(init, functools.partial | Traced | ReadyFunction)
    )


def as_parameters(init: Theta) -> Theta:
    """Turns numbers, lists of numbers and integer arrays into float arrays. Modules keep their own static parts."""

    def whole(node: Theta) -> bool:
        numbers = isinstance(node, list) and all(is_number(leaf) for leaf in jax.tree.leaves(node))
        return isinstance(node, eqx.Module) or (numbers and not any(isinstance(item, dict) for item in node))

    def convert(node: Theta) -> Theta:
        if isinstance(node, eqx.Module) or eqx.is_inexact_array(node):
            return node
        if isinstance(node, jax.Array):
            return node.astype(float)
        try:
            return np.asarray(node, dtype=float)
        except (TypeError, ValueError):
            raise DataError(f"init must hold numbers, but holds {node!r}.") from None

    return jax.tree.map(convert, init, is_leaf=whole)
