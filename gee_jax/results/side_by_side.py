"""Several fits in one table, as in a paper."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING

import pandas as pd

from gee_jax.errors import DataError, confidence_level, unknown
from gee_jax.inference.covariances import CovarianceLike
from gee_jax.inference.df import DEFAULT_DF, DfLike
from gee_jax.report import plots
from gee_jax.report.table import Printout, Table, formatted, printout
from gee_jax.results import pictures
from gee_jax.results.estimates import Estimates
from gee_jax.results.fit import Fit, estimates_of
from gee_jax.threads import in_turn

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class SideBySide(Table):
    def __init__(
        self,
        frame: pd.DataFrame,
        heading: Sequence[str],
        notes: Sequence[str],
        counts: pd.DataFrame,
        draw: Callable[["Axes"], None],
    ) -> None:
        super().__init__(frame, heading, notes, draw=draw)
        self._counts = counts

    @in_turn
    def _printout_(self) -> Printout:
        cells: dict[str, dict[str, str]] = {}
        for term, rows in self.frame.groupby("term", sort=False):  # a term is rounded alike in all the fits
            values = pd.concat([rows["estimate"], rows["conf_low"], rows["conf_high"]])
            texts = formatted("estimate", values, _digits(values, rows["conf_high"] - rows["conf_low"]))
            count = len(rows)
            ends = zip(rows["model"], texts, texts[count:], texts[2 * count :], strict=False)
            cells[str(term)] = {model: f"{value} ({low}, {high})" for model, value, low, high in ends}
        wide = pd.DataFrame(cells.values(), list(cells), self._counts.columns).fillna("")
        wide = pd.concat([wide, self._counts]).rename_axis("term")
        return Printout(wide, self._heading, self.notes, None, None, {}, whole=self.frame)


def _digits(values: pd.Series, widths: pd.Series) -> int:
    """Three, or as many as it takes to show the narrowest interval."""
    narrowness = values.abs().max() / widths.where(widths > 0).min()
    return max(3, 2 + math.ceil(math.log10(narrowness))) if 1 < narrowness < 1e9 else 3


@in_turn
def _stacked(tables: Mapping[str, Table], ratios: Mapping[str, bool]) -> pd.DataFrame:
    frames = [
        table.frame.reset_index().assign(model=name, exponentiated=ratios[name]) for name, table in tables.items()
    ]
    frame = pd.concat(frames, ignore_index=True)
    frame.insert(0, "model", frame.pop("model"))
    return frame


def side_by_side(
    fits: Mapping[str, Fit] | Iterable[Fit],
    cov: CovarianceLike = "sandwich",
    df: DfLike = DEFAULT_DF,
    level: float = 0.95,
    exponentiate: bool = False,
    *,
    terms: Sequence[str] | None = None,
) -> Table:
    """Compares several fits in one table.

    Args:
        fits: A dict of fits by name, or a list.
        cov, df, level: As in `Fit.summary`, for every fit.
        exponentiate: Shows ratios, except for means and effects on the scale of the response.
        terms: The coefficients to show, in order. The default is all.

    Returns:
        A `Table` that prints a column of estimates and intervals for each fit. Its `frame` holds their summaries, one
            under another.

    Examples:
        >>> import gee_jax as gj
        >>> pups = gj.datasets.load("rat_pups")
        >>> fits = [gj.gee(formula, pups, cluster="litter") for formula in ("weight ~ sex", "weight ~ dose + sex")]
        >>> gj.side_by_side(fits, terms=["sex[T.male]"]).frame["estimate"].round(3).tolist()
        [0.265, 0.23]
    """
    given = fits.items() if isinstance(fits, Mapping) else enumerate(fits if isinstance(fits, Iterable) else [], 1)
    named = {str(name) if isinstance(fits, Mapping) else f"({name})": fit for name, fit in given}
    if not named or "term" in named or not all(isinstance(fit, Fit) for fit in named.values()):
        raise DataError('side_by_side needs fits by name, other than "term", as in {"Crude": fit1, "Adjusted": fit2}.')
    level = confidence_level(level)
    parts = {name: estimates_of(fit) for name, fit in named.items()}
    ratios = {name: part.are_logs or (exponentiate and part.may_be_logs) for name, part in parts.items()}
    tables = {name: fit.summary(cov, df, level, ratios[name]) for name, fit in named.items()}
    frame = _stacked(tables, ratios)
    if terms is not None:
        frame = _chosen(frame, [terms] if isinstance(terms, str) else list(dict.fromkeys(terms)))

    methods = {name: printout(table).heading[-1] for name, table in tables.items()}
    remarks = {name: [f"{methods[name]}.", *table.notes] for name, table in tables.items()}
    shared = [note for note in next(iter(remarks.values())) if all(note in each for each in remarks.values())]
    notes = [
        " ".join([f"{name}: {parts[name].heading}.", *(note for note in own if note not in shared)])
        for name, own in remarks.items()
    ]
    counts = {name: [f"{part.sizes.sum():,}", part.cluster_count] for name, part in parts.items()}
    heading = [f"Estimates with {100 * level:g}% intervals"]
    draw = _picture(frame, list(parts.values()), level, is_chosen=terms is not None)
    return SideBySide(frame, heading, [*notes, *shared], pd.DataFrame(counts, ["Rows", "Clusters"]), draw)


def _picture(
    frame: pd.DataFrame, parts: Sequence[Estimates], level: float, is_chosen: bool
) -> Callable[["Axes"], None]:
    ratios = bool(frame["exponentiated"].all())
    quantities = {pictures.quantity_of(part, ratios) for part in parts}
    axis = plots.Axis(quantities.pop(), level, ratios) if len(quantities) == 1 else plots.Axis.plain(level, ratios)
    if ratios and not is_chosen:
        frame = frame[frame["term"].isin([t for part in parts for t in pictures.without_baseline(part, part.terms)])]
    words = {term: text for part in parts for term, text in pictures.plain_labels(part).items()}
    return partial(plots.forests, frame=frame, axis=axis, words=words)


def _chosen(frame: pd.DataFrame, terms: list[str]) -> pd.DataFrame:
    if not terms:
        raise DataError("terms must list at least one coefficient.")
    for term in terms:
        if term not in set(frame["term"]):
            raise unknown("term", term, frame["term"])
    return pd.concat([frame[frame["term"] == term] for term in terms], ignore_index=True)
