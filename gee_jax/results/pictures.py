"""Chooses the picture of a table of coefficients, and its words."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from gee_jax.formulas.terms import label_of
from gee_jax.inference.pairs import Method
from gee_jax.report import plots, profiles
from gee_jax.report.labels import in_words
from gee_jax.results.estimates import Estimates

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_RATIOS = {("binomial", "log"): "Risk ratio", ("poisson", "log"): "Rate ratio", ("negative", "log"): "Rate ratio"}


def plain_labels(estimates: Estimates) -> dict[str, str]:
    """For each coefficient. They stay as they are if two would read alike."""
    references: dict[str, str] = {}
    for design in (each.design for each in estimates.formulas):
        for factor, levels in design.levels.items():
            name = label_of(factor)
            absent = [] if levels is None else [each for each in levels if f"{name}[T.{each}]" not in design.names]
            references |= {name: str(absent[0])} if len(absent) == 1 else {}
    words = {term: in_words(term, references, ", " if estimates.derived else " × ") for term in estimates.terms}
    return words if len(set(words.values())) == len(words) else {term: term for term in words}


def without_baseline(estimates: Estimates, terms: Iterable[str]) -> list[str]:
    """An intercept or a threshold is odds or a rate, and no ratio. A fit that has nothing else keeps them."""
    mean, terms = estimates.mean, list(terms)
    thresholds = estimates.parameters.labels[mean.span][: mean.function.thresholds] if mean else ()
    return [term for term in terms if term.rpartition(".")[2] != "Intercept" and term not in thresholds] or terms


def quantity_of(estimates: Estimates, ratios: bool) -> str:
    """For an axis."""
    quantity, link = str(estimates.definition.get("quantity", "")), estimates.definition.get("link")
    if not ratios:
        names = {"marginal means": "Mean", "differences of means": "Difference", "correlations": "Correlation"}
        return names.get(quantity, quantity.capitalize() if quantity.startswith("restricted") else "Estimate")
    if estimates.derived:
        return "Odds ratio" if quantity.startswith("odds") else "Ratio"
    if estimates.hazard:
        return "Hazard ratio"
    family = estimates.mean.predictor.family.name if estimates.mean and estimates.mean.predictor else ""
    return "Odds ratio" if link == "logit" else _RATIOS.get((family.partition("_")[0], str(link)), "Ratio")


def method_words(method: Method) -> str:
    return f"Covariance: {method.cov.name}; df: {method.df.name}"


def forest_of(
    estimates: Estimates,
    frame: pd.DataFrame,
    title: str,
    level: float,
    ratios: bool,
    margins: Iterable[np.ndarray] = (),
) -> Callable[["Axes"], None]:
    quantity = quantity_of(estimates, ratios)
    has_null = not (quantity.startswith(("Mean", "Restricted")) and frame.index.isin(estimates.terms).all())
    axis = plots.Axis(quantity, level, ratios, has_null)
    return partial(plots.forest, frame=frame, title=title, axis=axis, margins=margins, words=plain_labels(estimates))


def of_summary(
    estimates: Estimates, frame: pd.DataFrame, method: Method, level: float, ratios: bool
) -> Callable[["Axes"], None]:
    derived = estimates.derived
    if derived is None or (course := derived.course) is None:
        shown = frame.loc[without_baseline(estimates, frame.index)] if ratios else frame
        return forest_of(estimates, shown, method_words(method), level, ratios)
    series = [in_words(each, {}, ", ") for each in course.series]
    points = frame.assign(time=course.times, series=series, tick=course.ticks or "")
    labels = in_words(course.clock, {}, ""), f"{course.quantity} with {100 * level:g}% interval"
    if not course.is_survival:
        return partial(profiles.profiles, points=points, labels=labels)
    # A stored or a pooled fit knows its curves only at its own times.
    curves = getattr(derived.averages, "curves", None) if len(estimates.parts) == 1 else None
    whole = curves and partial(curves, estimates.parameters.point)
    return partial(profiles.survival_curves, points=points, labels=labels, whole=whole)
