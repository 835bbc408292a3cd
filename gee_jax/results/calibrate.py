"""Each method's actual test size, simulated on a fit's own design."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import jax
import numpy as np
import pandas as pd
from jax import Array
from jaxtyping import PyTree

from gee_jax.calibration.simulator import Simulator, keeping, plain_design, rectangle, redrawn
from gee_jax.engine.chunks import only
from gee_jax.engine.clusters import PRIVATE, Clusters
from gee_jax.engine.data_problem import DataProblem
from gee_jax.engine.joint_problem import Model
from gee_jax.engine.problem import Problem
from gee_jax.engine.solution import Solution, solved
from gee_jax.errors import DataError, warn, whole_number
from gee_jax.inference.max_t import two_sided
from gee_jax.inference.pairs import Method
from gee_jax.models.gee import GEE
from gee_jax.report import plots
from gee_jax.report.measures import failure_notes, without_absent_causes
from gee_jax.report.method_table import MethodTable, View
from gee_jax.report.progress import progress
from gee_jax.results.compare import compared, shortlist
from gee_jax.results.estimates import Estimates
from gee_jax.results.hypothesis import Hypothesis
from gee_jax.results.inputs import FitReader
from gee_jax.results.score import restricted_fit
from gee_jax.solver.solve import Solver
from gee_jax.sweep.measures import measure
from gee_jax.sweep.outcomes import Outcomes
from gee_jax.sweep.pieces import adds_up_by_rows
from gee_jax.sweep.plan import Plan
from gee_jax.sweep.replicate import Contrast, Draws, Estimator, Recipe, stream
from gee_jax.sweep.runner import run_spans
from gee_jax.sweep.snapshot import Snapshot
from gee_jax.sweep.targets import Test
from gee_jax.types import Numbers

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_TIE = 1e-7
_CANONICAL = (("gaussian", "identity"), ("binomial", "logit"), ("poisson", "log"))


class Calibration(MethodTable):
    """The `Table` that `Fit.calibrate` returns, with a row for each method.

    Examples:
        >>> import gee_jax as gj
        >>> fit = gj.glm("y ~ 1", {"y": [1.0, 2.0, 4.0, 7.0]})
        >>> table = fit.calibrate("Intercept", methods=["model/normal", "kc/clusters"], level=0.9)
        >>> table.frame["calibrated_p_value"].round(1).tolist()
        [0.1, 0.1]
    """

    def __init__(
        self,
        frame: pd.DataFrame,
        heading: Sequence[str],
        notes: Sequence[str],
        view: View,
        replicate: Callable[[int], pd.DataFrame],
    ) -> None:
        super().__init__(frame, heading, notes, view)
        self._replicate = replicate

    def data(self, replicate: int) -> pd.DataFrame:
        """One of the simulated data sets.

        Args:
            replicate: Its number, from 0.

        Returns:
            A DataFrame of its one-dimensional columns, such as `"y"`, in the caller's row order.

        Examples:
            >>> import gee_jax as gj
            >>> fit = gj.glm("y ~ 1", {"y": [1.0, 2.0, 4.0, 7.0]})
            >>> fit.calibrate("Intercept", methods=["model/normal", "kc/clusters"], level=0.9).data(7)["y"].shape
            (4,)
        """
        return self._replicate(whole_number("replicate", replicate, 0))


def calibrate(
    estimates: Estimates,
    hypothesis: Hypothesis,
    methods: Sequence[Method],
    simulator: Callable[[Solution, PyTree], Simulator],
    counts: tuple[int, int],
    level: float,
    is_copula: bool,
) -> Calibration:
    """`counts` are the replicates and the seed. `simulator` gets the fit under the hypothesis, and the clusters."""
    replicates, seed = whole_number("replicates", counts[0], 1), whole_number("seed", counts[1], 0)
    null = restricted_fit(estimates, hypothesis)
    observed = compared(estimates, hypothesis, methods, level, quiet=True)[0]
    methods = [replace(method, cov=method.cov.for_replicates(FitReader(estimates))) for method in methods]
    model, clusters, exact = plain_design(
        solved(estimates.solution).problem, estimates.cluster_numbers, len(estimates.clusters.slots)
    )
    contrast = _contrast(estimates, hypothesis)
    estimator = Estimator(model, (contrast,), (Test(),), tuple(methods), estimates.parameters.basis, on_flat=True)
    solver = Solver.like(estimates.solution, exact)
    if is_copula and _has_one_root(model):
        solver = _FromTruth(solver, np.asarray(null.solution.flat))

    def planned(simulate: Simulator) -> Plan:
        parameters = {"state": simulate.state, "clusters": clusters}
        recipe = Recipe(
            Draws(partial(redrawn, simulate.generate), parameters, stream(seed, "calibrate")), (estimator,), solver
        )
        return Plan(
            recipe, [[hypothesis.values]], level, Snapshot(jax.enable_x64.value), None, replicates, runs_here=True
        )

    if is_copula and isinstance(model, GEE):
        # The solver depends only on which columns change, so it compiles while the copula is matched.
        planned(Simulator(_any_response, None)).compile_solvers()
    simulate = simulator(null.solution, clusters)
    if estimates.fixed_columns is not None:  # its generator sees the table's own columns, and not the solver's designs
        theta = jax.device_put(null.parameters.expose(null.parameters.values))
        simulate = simulate._replace(generate=partial(keeping, estimates.fixed_columns, simulate.generate), state=theta)
    for concern in simulate.concerns:
        warn(concern)
    plan, blocks = planned(simulate), []
    with progress("Calibrating", replicates) as advance:
        for _, block in run_spans([plan], [[(0, replicates)]]):
            blocks.append(block)
            advance(block.stop - block.start)

    found = measure(blocks, np.repeat(hypothesis.values, len(methods)))
    columns = {"rejection": 1 - found["coverage"], "rejection_mcse": found["coverage_mcse"], "width": found["width"]}
    columns |= {name: values for name, values in found.items() if name.startswith(("replicates", "failed"))}
    frame = without_absent_causes(pd.DataFrame(columns, index=observed.index))
    frame["p_value"] = observed["p_value"]
    frame["calibrated_p_value"] = _calibrated(blocks, hypothesis.values[0], observed["p_value"].to_numpy())
    title = (
        f"Actual size of {100 * (1 - level):g}% tests of {hypothesis.names[0]}: {replicates:,} replicates, seed {seed}"
    )
    choices = (note for method in methods for note in method.choice_notes)
    notes = [*simulate.notes, *simulate.concerns, *choices, *failure_notes(frame)]
    view = View(
        shortlist(estimates, methods),
        ["method", "rejection", "rejection_mcse", "width", "failed", "p_value", "calibrated_p_value"],
        "rejection",
        "Actual size",
        partial(_draw_sizes, nominal=1 - level),
        1 - level,
    )
    return Calibration(frame, [*estimates.description, title], notes, view, partial(_as_frame, estimates, plan))


class _FromTruth(Solver):
    """Starts at the parameters that the data were drawn from, which is nearer than a model's own start, and free."""

    truth: Numbers

    def __init__(self, solver: Solver, truth: Numbers) -> None:
        self.settings, self.optimizer, self.exact, self.truth = solver.settings, None, solver.exact, truth

    def improved(self, problem: Problem, start: Array) -> Array:
        """Like a model's own, it is NaN where every response is at the edge of its range."""
        assert isinstance(problem, DataProblem) and isinstance(problem.system, GEE)
        total = sum(only(mask, rows["y"] / rows.get("trials", 1)).sum() for rows, mask in problem.data())
        return self.truth + 0 * problem.system.family.link.forward(total / problem.sizes().sum())


def _has_one_root(model: Model) -> bool:
    """Under independence and a canonical link, the equations are the slope of a concave likelihood."""
    return adds_up_by_rows(model) and (model.family.name, model.family.link.name) in _CANONICAL


def _any_response(key: Array, state: None, clusters: Clusters) -> dict[str, Array]:
    return {"y": clusters.columns["y"] + jax.random.uniform(key)}


def _calibrated(blocks: Sequence[Outcomes], null: float, observed: np.ndarray) -> np.ndarray:
    extreme = good = 1
    for block in blocks:
        p_values = two_sided((block.estimate - null) / np.sqrt(block.variance), block.df)
        # With discrete data a replicate may tie with the observed one, but for rounding.
        extreme += ((block.failure == 0) & (p_values <= observed * (1 + _TIE))).sum(0)
        good += (block.failure == 0).sum(0)
    return np.where(np.isnan(observed) | (good == 1), np.nan, extreme / good)


def _draw_sizes(ax: "Axes", frame: pd.DataFrame, nominal: float) -> None:
    plots.rates(ax, frame.reset_index().assign(series=""), "rejection", nominal)


def _contrast(estimates: Estimates, hypothesis: Hypothesis) -> Contrast:
    if not estimates.derived:
        return hypothesis.contrasts @ estimates.jacobian

    return lambda flat: hypothesis.contrasts @ estimates.coefficients(estimates.parameters.full_basis @ flat)


def _as_frame(estimates: Estimates, plan: Plan, replicate: int) -> pd.DataFrame:
    if estimates.rows is None:
        raise DataError("This fit has no single table to put a replicate's rows in.")
    draws = plan.source.draws
    original, data = draws.parameters["clusters"], plan.snapshot.data(draws, replicate)
    assert isinstance(data, Clusters)
    if data.mask.shape != original.mask.shape or (data.mask != original.mask).any():
        raise DataError("Your generator changes the clusters, so its rows do not match the table's.")
    rows = rectangle(estimates.table_rows.packing.rows, estimates.cluster_numbers, *original.mask.shape)[original.mask]
    flat = {name: np.asarray(column)[original.mask][np.argsort(rows)] for name, column in data.columns.items()}
    columns = {
        name: estimates.table_rows.spread(values)
        for name, values in flat.items()
        if values.ndim == 1 and PRIVATE not in name
    }
    return pd.DataFrame(columns, index=estimates.table_rows.labels)
