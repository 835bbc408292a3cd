"""Looking inside a stack: one block as a fit of its own, and the fitted means and weights."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

import jax
import numpy as np
import pandas as pd
from jax import Array

from gee_jax.engine.data_problem import DataProblem
from gee_jax.engine.layout import Block, Layout
from gee_jax.errors import DataError, unknown
from gee_jax.formulas.whole_terms import PlacedDesign
from gee_jax.models.gee import SIGNED_ALPHA
from gee_jax.results.estimates import Estimates
from gee_jax.results.fitted_mean import FittedColumns
from gee_jax.results.stored_equations import refuse_function
from gee_jax.solver.host import reported_as_on_host
from gee_jax.threads import in_turn
from gee_jax.tracing.compilation import Compiled
from gee_jax.types import ArrayFunction

_of_mean = Compiled(lambda function, *arguments: function(*arguments))


def one_block(estimates: Estimates, name: str) -> Estimates:
    _require_underived(estimates, "block")
    layout = estimates.layout
    chosen = [block.path == name or (block.part[:1] == (name,) and not block.nuisance) for block in layout.blocks]
    if not any(chosen):
        raise unknown("block", name, dict.fromkeys(each for b in layout.blocks for each in (*b.part[:1], b.path)))
    view, flags = estimates.views.get(name), np.array(chosen)[layout.owners]

    theta, solved = estimates.theta, estimates.parameters.values[flags]
    if (
        isinstance(theta, Mapping)
        and name.endswith("alpha")
        and name[:-5] + SIGNED_ALPHA in theta
        and (solved < 0).all()
    ):
        raise DataError(f"The estimate of block {name!r} is 0, which is its bound, so it has no standard error.")

    def as_reported(block: Block, is_chosen: bool) -> Block:
        information = view.information if view and is_chosen else block.information
        return replace(block, nuisance=not is_chosen, information=information)

    narrow, solution = Layout(tuple(map(as_reported, layout.blocks, chosen))), estimates.solution
    if narrow != layout:
        if solution.solved is None:
            raise DataError("This fit holds only the scores of all its reported blocks together. Fit again.")
        solution = reported_as_on_host(solution, narrow)
        if not (np.isfinite(solution.bread).all() and np.linalg.matrix_rank(_scaled(solution.bread)) == flags.sum()):
            raise DataError(f"Block {name!r} cannot be solved apart from the others. Use transform for its parameters.")
    mean = estimates.mean if estimates.mean and flags[estimates.mean.span].all() else view.mean if view else None
    return replace(
        estimates,
        solution=solution,
        parameters=replace(estimates.parameters, labels=_labels(estimates, name, flags)),
        heading=f"Block {name!r} of {estimates.heading}",
        formulas=view.formulas if view else _formulas_among(estimates, name, flags),
        mean=mean,
        hazard=view.hazard if view else estimates.hazard if narrow == layout else None,
        definition=view.definition if view and mean is not estimates.mean else estimates.definition,
    )


def _scaled(bread: Array) -> np.ndarray:
    sizes = np.sqrt(np.abs(np.diag(bread)) + np.finfo(bread.dtype).tiny)
    return np.asarray(bread) / np.outer(sizes, sizes)


def _require_underived(estimates: Estimates, what: str) -> None:
    if estimates.derived:
        raise DataError(f"Means, effects and transforms have no blocks. Use {what} on the fit that they came from.")


def _labels(estimates: Estimates, name: str, flags: np.ndarray) -> list[str]:
    """Its own lose their prefix, and those that had none get one."""
    layout = estimates.layout
    was_alone = sum(not block.nuisance for block in layout.blocks) == 1

    def label(old: str, block: Block, is_own: bool) -> str:
        is_bare = was_alone and not (block.nuisance or block.part)
        if is_own:
            return old if is_bare else old.removeprefix(f"{name}.")
        return f"{block.path}.{old}" if is_bare and old.partition("[")[0] != block.path else old

    return list(map(label, estimates.parameters.labels, (layout.blocks[owner] for owner in layout.owners), flags))


def _formulas_among(estimates: Estimates, name: str, flags: np.ndarray) -> list[PlacedDesign]:
    own = np.flatnonzero(flags[estimates.layout.reported])
    return [
        replace(each, places=each.places - own[0], prefix=each.prefix.removeprefix(f"{name}."))
        for each in estimates.formulas
        if each.places[-1, -1] in own
    ]


def fitted_columns(estimates: Estimates, point: np.ndarray | None = None) -> Mapping[str, np.ndarray]:
    """For each row of the table, at the estimate or at another point."""
    point, fitted, rows = estimates.parameters.point if point is None else point, estimates.fitted, estimates.table_rows
    if not isinstance(fitted, FittedColumns):
        return fitted or refuse_function()
    groups = _on_every_cluster(
        fitted.function, estimates.data_problem, np.asarray(point, estimates.solution.flat.dtype)
    )
    found = {key: rows.spread(rows.packing.unpack([group[key] for group in groups])) for key in fitted.levels}
    return _by_level(found, fitted.levels)


def on_every_cluster(function: ArrayFunction, problem: DataProblem, flat: Array) -> list[dict[str, Array]]:
    return [jax.vmap(partial(function, problem.expose(flat)))(*group) for group in problem.data()]


_on_every_cluster = Compiled(on_every_cluster)


def _by_level(columns: Mapping[str, np.ndarray], levels: Mapping[str, Sequence[object]]) -> dict[str, np.ndarray]:
    found: dict[str, np.ndarray] = {}
    for key, values in columns.items():
        labels = [f"{key}[{level}]" for level in levels.get(key, ())] or [key]
        found |= dict(zip(labels, values.reshape(len(values), -1).T, strict=True))
    return found


@in_turn
def fitted_frame(estimates: Estimates) -> pd.DataFrame:
    _require_underived(estimates, "fitted")
    if estimates.fitted is None and estimates.mean is None:
        raise DataError(
            "This fit has no regression with fitted means. Use Regression or gj.equations for a block, or compute "
            "them from fit.theta."
        )
    columns = _of_one_regression(estimates) if estimates.fitted is None else fitted_columns(estimates)
    return pd.DataFrame(columns, index=estimates.table_rows.labels, copy=True)


def means_of(estimates: Estimates, rows: Mapping[str, np.ndarray]) -> np.ndarray:
    """For its `mean_columns`."""
    mean, offset = estimates.fitted_mean, rows.get("offset", np.zeros(len(rows["x"])))
    return np.asarray(_of_mean(mean.function, estimates.parameters.point[mean.span], rows["x"], offset))


def _of_one_regression(estimates: Estimates) -> dict[str, np.ndarray]:
    mean, rows = estimates.fitted_mean, estimates.mean_columns
    found = {"mean": means_of(estimates, rows)}
    found |= {"mean.weights": rows["sampling_weights"]} if "sampling_weights" in rows else {}
    levels = {} if mean.levels is None else {"mean": list(mean.levels)}
    return _by_level({key: estimates.table_rows.spread(values) for key, values in found.items()}, levels)
