"""Equations in plain NumPy: U_i, Ω_i and the bread by differences. They never enter a compiled program."""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import PyTree

from gee_jax.engine.chunks import Fold
from gee_jax.engine.data_problem import DataProblem, efficient_weights
from gee_jax.engine.differences import Differences, Values
from gee_jax.engine.equation import Equation, Moments, Stack, Start
from gee_jax.engine.joint_problem import JointProblem
from gee_jax.engine.layout import Block, Layout
from gee_jax.engine.problem import HostLinearization, Linearization, OmegaFunction, Problem
from gee_jax.engine.psi import Psi, differ
from gee_jax.engine.scores import BoundBlock, Parts
from gee_jax.engine.smoothing import Order
from gee_jax.errors import DataError
from gee_jax.tracing.traced import Unkeyed
from gee_jax.types import Numbers

_NUISANCE, _REPORTED = "nuisance", "theta"


@dataclass(frozen=True)
class Grouping:
    """`codes` has each row's cluster, and is None where each row is one."""

    codes: np.ndarray | None
    sizes: np.ndarray

    def summed(self, values: np.ndarray) -> np.ndarray:
        """From equations × rows to equations × clusters."""
        if self.codes is None:
            return values
        return np.array([np.bincount(self.codes, each, len(self.sizes)) for each in values])

    def on_rows(self, values: np.ndarray) -> np.ndarray:
        return values if self.codes is None else values[self.codes]


class Derived(NamedTuple):
    """The function's sums over each cluster at one θ, and their derivatives."""

    flat: np.ndarray
    moments: np.ndarray
    slope: np.ndarray  # of the total
    weights: np.ndarray  # turn the moments into scores
    linear: Linearization
    steps: np.ndarray
    is_smoothed: bool

    def serves(self, problem: "PsiProblem", flat: Numbers) -> bool:
        is_same = problem.counts is None and self.is_smoothed == (problem.smoothing is not None)
        return is_same and np.array_equal(self.flat.astype(flat.dtype), flat)


class PsiProblem(DataProblem):
    """It has no groups, since its function holds the data. Its arrays are NumPy's, whatever the annotations say."""

    psi: Unkeyed[Psi] = eqx.field(static=True, kw_only=True)
    grouping: Unkeyed[Grouping] = eqx.field(static=True, kw_only=True)
    # Kept so that only a refit calls the function again, and can tell if the data have changed.
    root: Unkeyed[Derived | None] = eqx.field(static=True, kw_only=True, default=Unkeyed(None))
    stepping: Unkeyed[Order | None] = eqx.field(static=True, kw_only=True, default=Unkeyed(None))
    counts: np.ndarray | None = eqx.field(kw_only=True, default=None)  # each cluster's weight in a refit

    @classmethod
    def of(cls, psi: Psi, grouping: Grouping, labels: list[str], nuisance: int) -> Self:
        """The first so many flat parameters are nuisance ones."""
        layout, system = _blocks(tuple(labels), nuisance, psi.is_overidentified)
        return cls(layout, system, (), (), None, False, False, psi=Unkeyed(psi), grouping=Unkeyed(grouping))

    def with_precision(self, precision: float) -> Self:
        return replace(self, psi=Unkeyed(replace(self.psi.value, precision=precision)), root=Unkeyed(None))

    def solved_at(self, flat: np.ndarray, steps: np.ndarray | None) -> Self:
        return replace(self, root=Unkeyed(PsiEquations(self, steps).derived(flat)))

    def with_steps(self, stepped: np.ndarray, reads: np.ndarray) -> Self:
        """`stepped` flags equations, and `reads` has for each the parameters that move it."""
        one_by_one = Layout((replace(self.layout.blocks[0], shapes=((),)),) * self.layout.size)
        return replace(self, stepping=Unkeyed(Order.of(one_by_one, stepped.tolist(), reads.tolist())))

    @property
    def at_root(self) -> Derived:
        assert self.root.value is not None
        return self.root.value

    @property
    def has_steps(self) -> bool:
        return self.stepping.value is not None

    @property
    def order(self) -> Order:
        assert self.stepping.value is not None
        return self.stepping.value

    @property
    def solved_together(self) -> np.ndarray:
        return np.arange(self.layout.size)

    @property
    def padded_rows(self) -> int:
        return self.psi.value.shape[1]

    @property
    def work(self) -> int:
        return len(self.grouping.value.sizes) * self.psi.value.shape[0] * self.layout.size

    @property
    def is_indivisible(self) -> bool:
        return True

    def sizes(self) -> PyTree:
        return self.grouping.value.sizes * (True if self.counts is None else self.counts > 0)

    def expose(self, flat: Numbers) -> Numbers:
        return in_users_order(self.psi.value.order, flat)

    def _derived(self, flat: Numbers) -> Derived:
        root = self.root.value
        if root is not None and root.serves(self, flat):
            return root
        return PsiEquations(self).derived(np.asarray(flat, float))

    def linearize(self, flat: Numbers) -> Linearization:
        return self._derived(flat).linear

    def fold_omegas(self, flat: Numbers, fn: OmegaFunction, items: PyTree) -> Fold:
        return fn(self.linearize(flat).omegas, items, np.ones(len(self.sizes()), bool))  # type: ignore[arg-type]

    def block_scores(self, block: BoundBlock, parts: Parts) -> PyTree:
        """Shows only which blocks it depends on."""
        moves = np.asarray(self.at_root.linear.omegas)[:, block.span].any((0, 1))
        return sum((parts[number].sum() for number in np.unique(self.layout.owners[moves])), jnp.zeros(()))

    def surplus(self, flat: Numbers) -> tuple[np.ndarray, np.ndarray]:
        """g_i and the derivative of their sum, in the combinations that no nuisance parameter moves."""
        _, moments, slope, *_ = self._derived(flat)
        nuisance, unit = slope[:, : self.layout.spans[-1].start], np.linalg.norm(moments, axis=0)
        if not (nuisance.size and np.isfinite(slope).all() and np.isfinite(unit).all() and unit.all()):
            return moments, slope
        free = scipy.linalg.qr(nuisance / unit[:, None])[0][:, nuisance.shape[1] :] / unit[:, None]
        return moments @ free, free.T @ slope

    def keeping(self, kept: Numbers) -> "PsiProblem":
        return replace(self, counts=np.asarray(kept, float))

    def repeating(self, counts: Numbers, most: int) -> "PsiProblem":
        return replace(self, counts=np.asarray(counts, float))


def in_users_order(order: np.ndarray, flat: Numbers) -> Numbers:
    return flat[np.argsort(order)]


@lru_cache(maxsize=16)
def _blocks(labels: tuple[str, ...], nuisance: int, has_surplus: bool) -> tuple[Layout, Stack]:
    equations = {}
    for name, own in {_NUISANCE: labels[:nuisance], _REPORTED: labels[nuisance:]}.items():
        kind = Moments if has_surplus and name == _REPORTED else Equation
        if own:
            equations[name] = kind(_never_called, np.zeros(len(own)), names=own, nuisance=name == _NUISANCE)
    layout = Layout(tuple(Block.describe(name, each, Start(each.init, None)) for name, each in equations.items()))
    return layout, Stack(tuple(equations), tuple(equations.values()))


def _never_called(*_: object) -> Numbers:
    raise NotImplementedError


def is_uncompiled(problem: Problem) -> bool:
    """Whether it holds a function that only the host can call."""
    return (
        any(map(is_uncompiled, problem.parts)) if isinstance(problem, JointProblem) else isinstance(problem, PsiProblem)
    )


class PsiEquations:
    """A problem for one run of the solver, which needs only a rough bread. Steps carry over from point to point."""

    def __init__(self, problem: PsiProblem, steps: np.ndarray | None = None) -> None:
        self._psi, self._grouping, self._root = problem.psi.value, problem.grouping.value, problem.root.value
        self._problem, self._counts = problem, problem.counts
        self._weights = np.ones(self._psi.shape[1]) if self._counts is None else self._grouping.on_rows(self._counts)
        self._steps, self._last = steps if self._root is None else self._root.steps, (b"", np.zeros(0))

    @cached_property
    def differences(self) -> Differences:
        return Differences(self.values, self._psi.precision, self._steps)

    @cached_property
    def _unchanged(self) -> Psi:
        if (root := self._root) is not None:
            moments, psi = self._grouping.summed(self._psi(root.flat)), self._psi
            if differ(root.moments.T, moments, psi.precision**0.5):
                raise DataError(
                    "This calls psi again, but its values at the estimate have changed since the fit, so the data "
                    "that it reads have too. Restore them, or fit again. In a loop, make each psi inside a function "
                    "that takes its data as arguments."
                )
        return self._psi

    def values(self, flat: np.ndarray) -> np.ndarray:
        """Equations × rows, with zeros in the rows that a refit leaves out."""
        values = self._unchanged(flat)
        return values if self._counts is None else np.where(self._weights[None, :] > 0, values, 0)

    def _base(self, flat: np.ndarray) -> np.ndarray:
        """The solver often asks for the bread where it has just had the total."""
        if flat.tobytes() != self._last[0]:
            self._last = flat.tobytes(), self.values(flat)
        return self._last[1]

    def _total(self, values: np.ndarray) -> np.ndarray:
        return (values @ self._weights)[:, None]

    def _slopes(self, flat: np.ndarray, summed: Values, *, central: bool) -> np.ndarray:
        """As in `Differences`, but smoothed in the equations with steps."""
        if (smoothing := self._problem.smoothing) is None:
            return self.differences.slopes(flat, self._base(flat), summed, central=central)
        order, base = self._problem.order, self._base(flat)
        slopes, places = np.zeros((summed(base).shape[1], len(flat), len(flat))), np.flatnonzero(order.stepped)
        if not order.stepped.all():
            slopes = self.differences.slopes(flat, base, summed, central=central)
        smoothed = np.zeros((len(slopes), len(places), len(flat)))
        for offset, weight in zip(*map(np.asarray, smoothing), strict=True):
            if weight.any():  # a draw outside the domain has none
                change = summed((self.values(flat + offset) - self.values(flat - offset))[places])
                smoothed += change.T[:, :, None] * weight
        slopes[:, places] = np.where(order.reads[places], smoothed, 0)
        return slopes

    def scores(self, flat: np.ndarray) -> np.ndarray:
        """For as many equations as parameters."""
        return self._counted(self._grouping.summed(self._base(np.asarray(flat, float))).T)

    def _counted(self, scores: np.ndarray) -> np.ndarray:
        return scores if self._counts is None else scores * self._counts[:, None]

    def _weighting(self, moments: np.ndarray, slope: np.ndarray) -> np.ndarray:
        return efficient_weights(moments if self._counts is None else moments * self._counts[:, None] ** 0.5, slope)  # type: ignore[arg-type, return-value]

    @np.errstate(all="ignore")
    def total(self, flat: np.ndarray) -> np.ndarray:
        if self._psi.is_overidentified:
            return self.linearize(flat).scores.sum(0)
        return self._base(np.asarray(flat, float)) @ self._weights

    @np.errstate(all="ignore")
    def linearize(self, flat: np.ndarray) -> HostLinearization:
        if self._root is not None and self._root.serves(self._problem, flat):
            return HostLinearization(*self._root.linear)  # type: ignore[arg-type]
        flat, has_surplus = np.asarray(flat, float), self._psi.is_overidentified
        base = self._base(flat)
        # With surplus moments the slope is part of the equations, so the root is only as precise as it is.
        (slope,) = self._slopes(flat, self._total, central=has_surplus)
        scores = self._grouping.summed(base).T
        if has_surplus:
            weights = self._weighting(scores, slope)
            scores, slope = scores @ weights, weights.T @ slope
        return HostLinearization(self._counted(scores), -slope)

    @np.errstate(all="ignore")
    def derived(self, flat: np.ndarray) -> Derived:
        """With every Ω_i, and to about ten digits."""
        assert self._counts is None
        base = self._base(flat)
        slopes = self._slopes(flat, self._grouping.summed, central=True)
        scores = moments = np.ascontiguousarray(self._grouping.summed(base).T)
        slope = total = slopes.sum(0)
        weights = np.eye(len(flat))
        if self._psi.is_overidentified:
            weights = self._weighting(moments, slope)
            scores, slopes, total = moments @ weights, weights.T @ slopes, weights.T @ slope
        linear = Linearization(scores, -total, np.negative(slopes, out=slopes))  # type: ignore[arg-type]
        steps = self.differences.first_steps(flat)
        return Derived(flat, moments, slope, weights, linear, steps, self._problem.smoothing is not None)
