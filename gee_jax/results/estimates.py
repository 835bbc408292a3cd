"""A solution with everything that the host knows about it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import jax
import numpy as np

from gee_jax.checks.resolution import Resolution
from gee_jax.engine.data_problem import DataProblem
from gee_jax.engine.layout import Layout
from gee_jax.engine.problem import HostLinearization
from gee_jax.engine.solution import Solution, given_solution, solved
from gee_jax.engine.whole_stack import Part, own_parts, whole_stack
from gee_jax.errors import DataError, counted, listing
from gee_jax.formulas.whole_terms import PlacedDesign
from gee_jax.inference.contract import CovarianceMethod
from gee_jax.inference.matrices import LowRank
from gee_jax.inference.pairs import Method
from gee_jax.inference.partialling import are_suspect, explained_by, judged, partialled, regressors
from gee_jax.inference.pooled import share_their_visits
from gee_jax.inference.whitening import mean_models
from gee_jax.limits import require_memory
from gee_jax.results.fitted_mean import MEAN_COLUMNS, BlockView, FittedColumns, FittedMean
from gee_jax.results.hazard import Hazard
from gee_jax.results.indexes import ClusterIndex, RowIndex
from gee_jax.results.kernels import Kernel, low_rank_of, variance_shares
from gee_jax.results.origin import Origin
from gee_jax.results.parameters import Derived, Linear, Parameters
from gee_jax.results.stored_equations import StoredProblem, refuse_refit
from gee_jax.solver.host import reported_as_on_host, with_omegas
from gee_jax.types import Numbers, Theta

_CANCELLED = 1e-10
_judged, _regressors = Kernel(judged), Kernel(regressors)
_explained_by = Kernel(lambda solution, _, bases: explained_by(solution, bases))


@dataclass(frozen=True)
class Estimates:
    """
    Attributes:
        solution: Solved in coordinates of its own, on padded clusters.
        parameters: Its parameters as the user knows them.
        clusters: Its clusters as the user knows them.
        heading: What was fitted.
        notes: What every table should say.
        derived: For a transformed fit, its coefficients.
        rows: For a fit to a table, where its rows sit.
        fixed_columns: For a stack with formulas, the columns that went into their designs, and are not read again.
        advice: A method that this fit needs in place of the usual ones, and the note that says so.
        formulas: Those behind the coefficients.
        mean: For a regression, what gives the mean of any row.
        definition: What fits must share to be pooled, beyond their terms.
        verdict: For another form of a fit, that fit's `switched`.
        views: For a stack, its regressions.
        fitted: For a stack with regressions, what gives their fitted means and weights, or else those by name.
        checked: Some scores with their `resolution`, which the solver found at next to no cost.
        origin: For a fit to a table, how to make it again.
        hazard: For a Cox model, what gives its survival curves.
    """

    solution: Solution
    parameters: Parameters
    clusters: ClusterIndex
    heading: str
    notes: Sequence[str] = ()
    derived: Derived | None = None
    rows: RowIndex | None = None
    fixed_columns: frozenset[str] | None = None
    advice: tuple[Method, str] | None = None
    formulas: Sequence[PlacedDesign] = ()
    mean: FittedMean | None = None
    definition: Mapping[str, object] = field(default_factory=dict)
    verdict: tuple[Part, ...] | None = None
    views: Mapping[str, BlockView] = field(default_factory=dict)
    fitted: FittedColumns | Mapping[str, np.ndarray] | None = None
    checked: tuple[Numbers, Resolution] | None = None
    origin: Origin = field(default_factory=Origin)
    hazard: Hazard | None = None

    @property
    def table_rows(self) -> RowIndex:
        assert self.rows is not None
        return self.rows

    @property
    def fitted_mean(self) -> FittedMean:
        assert self.mean is not None
        return self.mean

    @property
    def fitted_hazard(self) -> Hazard:
        assert self.hazard is not None
        return self.hazard

    @property
    def data_problem(self) -> DataProblem:
        problem = solved(self.solution).problem
        assert isinstance(problem, DataProblem)
        return problem

    @property
    def mean_groups(self) -> list[dict[str, Numbers]]:
        """The packed columns that the regression for the mean reads."""
        mean = self.fitted_mean
        keys = {name: (mean.predictor.prefix if mean.predictor else "") + name for name in MEAN_COLUMNS}
        groups = mean.groups or [
            {name: rows[key] for name, key in keys.items() if key in rows} for rows, _ in self.data_problem.data()
        ]
        if groups[0]["x"].shape[-1] == (width := mean.basis.shape[1]):
            return groups
        return [{**group, "x": np.asarray(group["x"])[..., :width]} for group in groups]  # without a scale's design

    @property
    def mean_columns(self) -> dict[str, np.ndarray]:
        """Those of the rows used, with the design in the solver's coordinates."""
        groups = self.mean_groups
        return {name: self.table_rows.packing.unpack([group[name] for group in groups]) for name in groups[0]}

    def store_omegas(self) -> None:
        """A large fit derives them for the first question that needs them. No answer depends on when that is."""
        object.__setattr__(self, "solution", with_omegas(self.solution))

    def require_equations(self, what: str) -> None:
        """Refuses a fit that was loaded, or that is made of one."""
        nodes = jax.tree.leaves(self.solution.solved, is_leaf=lambda node: isinstance(node, StoredProblem))
        if any(isinstance(node, StoredProblem) for node in nodes) or (self.rows and not self.solution.solved):
            refuse_refit(what)

    @property
    def layout(self) -> Layout:
        return self.solution.layout

    @property
    def reported_basis(self) -> np.ndarray:
        return self.parameters.full_basis[np.ix_(self.layout.reported, self.layout.reported)]

    @cached_property
    def terms(self) -> list[str]:
        return (
            list(self.derived.labels)
            if self.derived
            else [self.parameters.labels[index] for index in self.layout.reported]
        )

    @property
    def groups(self) -> list[str] | None:
        """The block, or joint part, of each coefficient, where there are several."""
        blocks = [self.layout.blocks[owner] for owner in self.layout.owners[self.layout.reported]]
        names = [block.part[0] if block.part else block.name for block in blocks]
        return names if not self.derived and len(set(names)) > 1 else None

    @cached_property
    def kept_by_method(self) -> dict[CovarianceMethod, Any]:
        """The results of refits and of other costly work so far."""
        return {}

    @property
    def cluster_numbers(self) -> np.ndarray:
        """For each slot, its cluster's place in `clusters`, or −1 if it is empty."""
        numbers = np.full(len(self.solution.sizes), -1)
        numbers[self.clusters.slots] = np.arange(len(self.clusters.slots))
        return numbers

    @cached_property
    def sizes(self) -> np.ndarray:
        return np.asarray(self.solution.sizes)[self.clusters.slots]

    @property
    def cluster_count(self) -> str:
        cells = self.clusters.cells
        return " by ".join(f"{len(each):,}" for each in ([self.sizes] if cells is None else cells.labels.values()))

    @property
    def description(self) -> list[str]:
        if (cells := self.clusters.cells) is not None:
            ways = " and by ".join(f"{name} ({len(labels):,})" for name, labels in cells.labels.items())
            return [self.heading, f"{counted(self.sizes.sum(), 'row')}, clustered by {ways}"]
        least, most = self.sizes.min(), self.sizes.max()
        sizes = f"{least:,}" if least == most else f"{least:,} to {most:,}"
        clusters = ", each its own cluster" if most == 1 else f" in {len(self.sizes):,} clusters of {sizes}"
        return [self.heading, counted(self.sizes.sum(), "row") + clusters]

    @property
    def is_averaged(self) -> bool:
        return self.derived is not None and self.derived.averages is not None

    @property
    def are_logs(self) -> bool:
        return self.derived is not None and self.derived.are_logs

    @property
    def may_be_logs(self) -> bool:
        return self.derived is None or self.derived.may_be_logs

    def arguments_at(self, point: np.ndarray) -> Linear:
        """What `theta` and the coefficients are made of: the user's flat parameters, or averages over rows."""
        if self.derived and self.derived.averages:
            return self.derived.averages(point)
        return Linear((basis := self.parameters.full_basis) @ point, basis)

    @cached_property
    def arguments(self) -> Linear:
        return self.arguments_at(self.parameters.point)

    @property
    def theta(self) -> Theta:
        return self.parameters.expose(self.arguments.values.copy())

    def coefficients(self, arguments: Numbers) -> Numbers:
        if not self.derived:
            return arguments[self.layout.reported]
        return self.derived.function(arguments) if self.derived.function else arguments

    def linearised(self, point: np.ndarray) -> Linear:
        """The coefficients at a point, with their derivative in the solver's reported parameters."""
        found = self.arguments if point is self.parameters.point else self.arguments_at(point)
        if not self.derived:
            return Linear(found.values[self.layout.reported], self.reported_basis)
        if function := self.derived.function:
            found = found.through(np.asarray(function(found.values)), np.asarray(jax.jacfwd(function)(found.values)))
        return found._replace(slopes=found.slopes[:, self.layout.reported])

    @cached_property
    def _at_estimate(self) -> Linear:
        return self.linearised(self.parameters.point)

    @property
    def coef(self) -> np.ndarray:
        return self._at_estimate.values

    @property
    def jacobian(self) -> np.ndarray:
        return self._at_estimate.slopes

    def slopes(self, weights: np.ndarray) -> np.ndarray:
        """Combinations of the coefficients as contrasts of the solver's reported parameters."""
        return np.where(self._cancel(weights)[:, None], 0, weights @ self.jacobian)

    def _cancel(self, weights: np.ndarray) -> np.ndarray:
        """The model may force two derived coefficients to be equal. Their difference is then rounding error alone."""
        if not self.derived:
            return np.zeros(len(weights), bool)
        scaled = self.jacobian * np.sqrt(np.abs(np.diag(np.linalg.inv(self.solution.bread))))
        return np.abs(weights @ scaled).sum(1) <= _CANCELLED * (np.abs(weights) @ np.abs(scaled)).sum(1)

    def shifts(self, weights: np.ndarray) -> np.ndarray | None:
        """For combinations of the coefficients, each slot's influence beyond that through the parameters."""
        shifts = self._at_estimate.shifts
        return None if shifts is None else np.where(self._cancel(weights)[None, :], 0, shifts @ weights.T)

    @property
    def parts(self) -> Sequence["Estimates"]:
        """The fits behind a pooled one."""
        return (self,)

    def changed(self, change: Callable[["Estimates"], "Estimates"]) -> "Estimates":
        """A pooled fit changes each of its parts, and pools those."""
        return change(replace(self, origin=self.origin.then(change)))

    @cached_property
    def resolution(self) -> Resolution:
        solution = self.solution
        if self.checked is not None and self.checked[0] is solution.scores:
            return self.checked[1]
        linear = HostLinearization(np.asarray(solution.scores), np.asarray(solution.bread))
        return Resolution.at(np.asarray(solution.flat)[self.layout.reported], linear)

    @cached_property
    def has_common_visits(self) -> bool:
        """For a regression: whether every cluster has the same visits, each once."""
        models = [
            model._replace(used=np.asarray(model.used), visits=jax.device_get(model.visits))  # type: ignore[arg-type]
            for model in mean_models(self.solution)
        ]
        return bool(share_their_visits(models))

    @cached_property
    def low_rank(self) -> LowRank | None:
        return low_rank_of(self.solution)

    @property
    def whole_stack(self) -> "Estimates":
        """With those nuisance blocks reported that bear on the others."""
        return self._switched_wider or self._wider or self

    @cached_property
    def _wider(self) -> "Estimates | None":
        solved = self.solution.solved
        if solved is None or (layout := whole_stack(solved.problem)) == self.layout:
            return None
        return replace(self, solution=reported_as_on_host(self.solution, layout), verdict=())

    @cached_property
    def _switched_wider(self) -> "Estimates | None":
        return replace(self._wider, verdict=self.switched) if self._wider and self.switched else None

    @property
    def switched(self) -> tuple[Part, ...]:
        """The models, joined or alone, whose leverages use Ω̃_i."""
        return (self._own_verdict or ()) if self.verdict is None else self.verdict

    @cached_property
    def _own_verdict(self) -> tuple[Part, ...] | None:
        """None if a pickled fit has lost the function that would tell."""
        if self.solution.solved is None:
            return ()
        try:
            if not (parts := own_parts(self.solution.solved.problem)) or self._is_cleared():
                return ()
            whole = self._wider or self
            coefficients = self.reported_basis @ self.layout.within(whole.layout)
            return tuple(part for part in parts if _judged(whole.solution, whole.low_rank, coefficients, part)[0])
        except DataError:
            return None

    def _is_cleared(self) -> bool:
        """Most fits need not find their whole stack."""
        problem, layout = solved(self.solution).problem, self.layout
        if layout.is_reported.all() or type(problem) is not DataProblem or problem.has_steps:
            return False
        contrasts = self.parameters.full_basis[layout.reported]
        return not are_suspect(variance_shares(problem, np.asarray(self.solution.flat), contrasts)).any()  # type: ignore[arg-type]

    @cached_property
    def for_leverages(self) -> tuple[Solution, LowRank | None]:
        """What a `Kernel` takes first, if it reads leverages."""
        if not self.switched:
            return self.solution, self.low_rank
        whole, (clusters, p) = self._wider or self, self.solution.scores.shape
        require_memory(8 * len(whole.layout.reported) * (clusters + 2 * p**2), "Ω̃_i", "Centre the exposure.")
        bases = [(part, np.asarray(_regressors(whole.solution, whole.low_rank, part))) for part in self.switched]
        solution = replace(self.solution, stored_omegas=jax.device_get(self.solution.stored_omegas))
        return partialled(solution, _explained_by(solution, None, bases)), None

    @property
    def leverage_notes(self) -> list[str]:
        if self.verdict is None and self._own_verdict is None:
            return ["This pickled fit has lost its equations. If an exposure is not centred, fit again for valid df."]
        if not self.switched:
            return []
        whose = f" of {listing(['.'.join(part) for part in self.switched])}" if self.switched[0] else ""
        return [
            f"Leverages and df{whose} use Ω_i less its regression on U_i, because the two move together, as they do "
            "when an exposure is not centred."
        ]

    def unpadded(self, name: str, solution: Solution | None = None) -> np.ndarray:
        """`scores`, `omegas` or `bread` in the user's coordinates, without empty slots."""
        values = np.asarray(getattr(solution or self.solution, name))
        values = values.copy() if name == "bread" else values[self.clusters.slots]
        if self.parameters.basis is None:
            return values
        back = np.linalg.inv(self.reported_basis)
        return values @ back if name == "scores" else back.T @ values @ back

    def at(self, point: np.ndarray) -> Self:
        return replace(self, parameters=replace(self.parameters, point=point))

    def as_the_user_sees_it(self) -> Solution:
        """For a user's covariance function, which may count clusters by the length of `scores`."""
        scores, flat = self.unpadded("scores"), self.parameters.values
        omegas = self.unpadded("omegas", self.for_leverages[0] if self.switched else None)
        solution = given_solution(self.layout, flat, scores, omegas, self.sizes, self.solution.residual_df)
        return jax.device_put(solution)

    def covariances(
        self, covs: Sequence[CovarianceMethod], contrasts: np.ndarray
    ) -> tuple[dict[CovarianceMethod, np.ndarray], list[str]]:
        """Covariances of contrasts that the kernels do not supply, and warnings about them."""
        return {}, []

    def noting(self, *notes: str, first: bool = False) -> Self:
        if not notes:
            return self  # with what it has computed
        return replace(self, notes=(*notes, *self.notes) if first else (*self.notes, *notes))
