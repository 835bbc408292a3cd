"""One contrast under many methods."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd

from gee_jax.inference.pairs import Method
from gee_jax.report import plots
from gee_jax.report.method_table import MethodTable, View
from gee_jax.report.table import Table
from gee_jax.results.caveats import advice_against
from gee_jax.results.estimates import Estimates
from gee_jax.results.hypothesis import Hypothesis
from gee_jax.results.recommendation import recommended
from gee_jax.results.variances import variances_of
from gee_jax.results.wald import as_ratios, wald_frame

_SHORT = 12  # methods, up to which all are listed
_WORTH_CONSIDERING = {
    "cr2/satterthwaite": "as clubSandwich",
    "kc_stack/welch": "for any equation",
    "md_stack/welch": "conservative",
    "sandwich/fg": "the default",
    "sandwich/normal": "as most programs",
}


def compared(
    estimates: Estimates, hypothesis: Hypothesis, methods: Sequence[Method], level: float, quiet: bool = False
) -> tuple[pd.DataFrame, list[str]]:
    """A row for each method, and the concerns."""
    found = variances_of(estimates, methods, hypothesis.contrasts, hypothesis.names, quiet=quiet)
    estimate = np.repeat(hypothesis.contrasts @ estimates.coef, len(methods))
    index = pd.Index([method.name for method in methods], name="method")
    frame = wald_frame(estimate, np.ravel(found.matrices), np.ravel(found.df), hypothesis.values, level, index)
    return frame, [*found.concerns, *(note for method in methods for note in method.choice_notes)]


def shortlist(estimates: Estimates, methods: Sequence[Method]) -> dict[str, str] | None:
    """The methods to list above the grid, each with a word on why. None where all fit in a list."""
    best, names = recommended(estimates).name, {method.name for method in methods}
    remarks = {best: ""} | _WORTH_CONSIDERING | {best: "recommended: cov='auto'"}
    return (
        None if len(methods) <= _SHORT else {name: remark for name, remark in remarks.items() if name in names} or None
    )


def compare(estimates: Estimates, hypothesis: Hypothesis, methods: Sequence[Method], level: float) -> Table:
    frame, concerns = compared(estimates, hypothesis, methods, level)
    title = f"{hypothesis.names[0]} by covariance/df"
    concerns += as_ratios(frame, estimates.are_logs, hypothesis)
    draw = partial(plots.forest, title=title, axis=plots.Axis.plain(level, estimates.are_logs))
    view = View(shortlist(estimates, methods), ["method", *frame.columns], "p_value", "P-value", draw)
    lines = [*estimates.description, f"{title}; {100 * level:g}% intervals"]
    if estimates.advice and all(advice_against(estimates, method) for method in methods):
        concerns.append(estimates.advice[1])
    return MethodTable(frame, lines, [*estimates.notes, *concerns], view)
