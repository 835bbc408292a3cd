"""Tests and intervals for contrasts, one at a time or simultaneously."""

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from gee_jax.errors import DataError, choose
from gee_jax.inference.alternatives import Sides, margin_of, opened, tail
from gee_jax.inference.max_t import MaxT
from gee_jax.inference.pairs import Method
from gee_jax.report.table import Table
from gee_jax.results import pictures
from gee_jax.results.caveats import caveats
from gee_jax.results.estimates import Estimates
from gee_jax.results.hypothesis import READ_AS_RATIOS, Hypothesis
from gee_jax.results.pictures import method_words
from gee_jax.results.variances import Variances, variances_of
from gee_jax.threads import in_turn


def heading(estimates: Estimates, method: Method, level: float | None = None, direction: str = "") -> list[str]:
    return [*estimates.description, method_line(method, level, direction)]


def method_line(method: Method, level: float | None, direction: str) -> str:
    intervals = "" if level is None else f"; {100 * level:g}% intervals"
    chosen = method_words(method) + " (auto)" * method.is_auto
    return chosen + intervals + direction


def wald_frame(
    estimate: np.ndarray,
    variance: np.ndarray,
    df: np.ndarray,
    null: np.ndarray | float,
    level: float,
    index: pd.Index,
    sides: Sides = 0,
) -> pd.DataFrame:
    std_error = np.sqrt(variance)
    usable = np.where(np.isnan(df) | (std_error == 0), np.nan, std_error)
    statistic, margin = (estimate - null) / usable, margin_of(level, df, sides) * usable
    ends = opened(estimate - margin, estimate + margin, sides)
    columns = [estimate, std_error, statistic, df, tail(statistic, df, sides), *ends]
    names = ["estimate", "std_error", "statistic", "df", "p_value", "conf_low", "conf_high"]
    return pd.DataFrame(np.column_stack(columns), index=index, columns=names)


def as_ratios(frame: pd.DataFrame, wanted: bool, hypothesis: Hypothesis | None = None) -> list[str]:
    """If wanted, exponentiates estimates and intervals in place, and returns the notes that say so."""
    if not wanted:
        return []
    with np.errstate(over="ignore"):
        frame[["estimate", "conf_low", "conf_high"]] = np.exp(frame[["estimate", "conf_low", "conf_high"]])
    notes = ["Estimates and intervals are exponentiated. Standard errors and tests are on the log scale."]
    return notes + log_scale_notes(hypothesis) if hypothesis else notes


def log_scale_notes(hypothesis: Hypothesis) -> list[str]:
    """For a fit of ratios, where "= 1" is an easy mistake."""
    if READ_AS_RATIOS in hypothesis.notes:
        return [READ_AS_RATIOS]
    concerns = [
        f"Hypotheses are on the log scale, so {name!r} tests a ratio of {np.exp(value):.4g}. For no effect, use 0."
        for name, value in zip(hypothesis.names, hypothesis.values.clip(-700, 700), strict=True)
        if value
    ]
    return concerns[:1]


def shows_ratios(estimates: Estimates, exponentiate: bool) -> bool:
    if exponentiate and estimates.derived and estimates.derived.bounds:
        raise DataError("These are no logarithms, so there is nothing to exponentiate. For a ratio, use transform.")
    if exponentiate and not estimates.may_be_logs:
        raise DataError(
            "These means and effects are on the scale of the response, so there is nothing to exponentiate. For ratios "
            "use effects(kind='ratio'), or scale='link'."
        )
    return bool(exponentiate or estimates.are_logs)


def tested(
    estimates: Estimates, hypothesis: Hypothesis, method: Method, level: float, *, rescales: bool = True
) -> tuple[pd.DataFrame, Variances]:
    """Unless it `rescales`, an interval that must stay in a range is only cut at the ends."""
    found = variances_of(estimates, [method], hypothesis.contrasts, hypothesis.names)
    found.concerns.extend(caveats(estimates, method, hypothesis.contrasts, hypothesis.names, found))
    estimate, index = hypothesis.contrasts @ estimates.coef, pd.Index(hypothesis.names, name="contrast")
    variance = np.diag(found.matrices[0])
    frame = wald_frame(estimate, variance, found.df[0], hypothesis.values, level, index, hypothesis.sides)
    found.concerns.extend(_keep_in_range(frame, estimates, hypothesis, level, rescales))
    if (known := ~(estimates.slopes(hypothesis.contrasts)).any(1) & (frame["std_error"] == 0).to_numpy()).any():
        frame.loc[known, "conf_low"] = frame.loc[known, "conf_high"] = estimate[known]
    return frame if found.missing is None else in_turn(frame.assign)(fmi=found.missing[0]), found


def _bounds_of(estimates: Estimates, hypothesis: Hypothesis) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The fields of `Bounds` for each contrast. One that is no single coefficient is cut at infinity."""
    contrasts, bounds = hypothesis.contrasts, estimates.derived and estimates.derived.bounds
    is_single = ((contrasts != 0).sum(1) == 1) & (contrasts.sum(1) == 1) & bool(bounds)
    own = np.array(bounds)[contrasts.argmax(1)] if bounds else 0
    low, high, is_cut = np.where(is_single[:, None], own, [-np.inf, np.inf, 1]).T
    return low, high, is_cut > 0


def _keep_in_range(
    frame: pd.DataFrame, estimates: Estimates, hypothesis: Hypothesis, level: float, rescales: bool
) -> list[str]:
    """In place. A test moves to the interval's scale too, unless its null value lies on a bound or beyond."""
    low, high, is_cut = _bounds_of(estimates, hypothesis)
    if np.isinf(low).all():
        return []
    estimate, error, df = (frame[name].to_numpy() for name in ("estimate", "std_error", "df"))
    with np.errstate(all="ignore"):
        share, null = ((each - low) / (high - low) for each in (estimate, hypothesis.values))
        variance = (error / ((high - low) * share * (1 - share))) ** 2
        scaled = wald_frame(logit(share), variance, df, logit(null), level, frame.index, hypothesis.sides)
    is_scaled = rescales & ~is_cut & (share > 0) & (share < 1)
    for name in ("conf_low", "conf_high"):
        with np.errstate(invalid="ignore"):
            frame[name] = np.where(is_scaled, low + (high - low) * expit(scaled[name]), frame[name].clip(low, high))
    for name in ("statistic", "p_value"):
        frame[name] = np.where(is_scaled & (null > 0) & (null < 1), scaled[name], frame[name])
    note = "Intervals stay in range: they are made on a logit scale" + ", or else cut at its ends" * is_cut.any().item()
    return [f"{note}."] * bool(is_scaled.any())


def test(estimates: Estimates, hypothesis: Hypothesis, method: Method, level: float, ratios: bool) -> Table:
    frame, found = tested(estimates, hypothesis, method, level)
    notes = [*estimates.notes, *found.concerns, *as_ratios(frame, ratios, hypothesis)]
    margins = (np.exp(hypothesis.values) if ratios else hypothesis.values)[None, :] if hypothesis.is_one_sided else ()
    draw = pictures.forest_of(estimates, frame, method_words(method), level, ratios, margins)
    return Table(frame, heading(estimates, method, level, hypothesis.direction), notes, draw=draw)


def summary(estimates: Estimates, method: Method, level: float, exponentiate: bool) -> Table:
    count, ratios = len(estimates.terms), shows_ratios(estimates, exponentiate)
    frame, found = tested(estimates, Hypothesis(np.eye(count), np.zeros(count), estimates.terms), method, level)
    frame.index.name, notes = "term", [*estimates.notes, *found.concerns, *as_ratios(frame, ratios)]
    draw = pictures.of_summary(estimates, frame, method, level, ratios)
    bounds = (estimates.derived and estimates.derived.bounds) or ()
    has_null = not bounds or any(each.low < 0 for each in bounds)  # nobody asks whether survival is zero
    shown = None if has_null else ["term", *frame.columns.drop(["statistic", "p_value"])]
    return Table(frame, heading(estimates, method, level), notes, draw=draw, groups=estimates.groups, shown=shown)


def simultaneous(estimates: Estimates, hypothesis: Hypothesis, method: Method, level: float, adjust: str) -> Table:
    step_down = choose("adjustment", adjust, {"single_step": False, "step_down": True})
    frame, found = tested(estimates, hypothesis, method, level, rescales=False)
    notes = [*estimates.notes, *found.concerns]
    usable = np.flatnonzero(frame["statistic"].notna())
    if len(usable):
        error, df = frame["std_error"].to_numpy()[usable], float(frame["df"].iloc[usable].min())
        correlation = found.matrices[0][np.ix_(usable, usable)] / np.outer(error, error)
        np.fill_diagonal(correlation, 1)  # or rounding would choose the signs of its eigenvectors, and so the draws
        if np.linalg.eigvalsh(correlation)[0] < -1e-6:
            raise DataError(f"The {method.cov.name} covariance is not positive semi-definite. Use fit.test.")
        distribution = MaxT.of(correlation, df, level)
        size, quantile = frame["statistic"].abs().to_numpy()[usable], distribution.quantile(level)
        p_values = _step_down(size, correlation, df, level) if step_down else [distribution.tail(t) for t in size]
        estimate = frame["estimate"].to_numpy()[usable]
        low, high, _ = (each[usable] for each in _bounds_of(estimates, hypothesis))
        ends = ((estimate + side * quantile * error).clip(low, high) for side in (-1, 1))
        adjusted = [np.full(len(usable), df), p_values, *ends]
        frame.iloc[usable, frame.columns.get_indexer(["df", "p_value", "conf_low", "conf_high"])] = np.column_stack(
            adjusted
        )
        notes.append(f"Max-t over {len(usable)} contrasts, with critical value {quantile:.3f} at their smallest df.")
        notes += ["The p-values are step-down. The intervals are single-step."] * step_down
    notes += as_ratios(frame, estimates.are_logs, hypothesis)
    draw = pictures.forest_of(estimates, frame, f"Simultaneous. {method_words(method)}", level, estimates.are_logs)
    return Table(frame, heading(estimates, method, level), notes, draw=draw)


def _step_down(size: np.ndarray, correlation: np.ndarray, df: float, level: float) -> np.ndarray:
    """The closed test with max-t in every intersection: each statistic faces only those no larger than itself."""
    order, p_values = np.argsort(-size), np.empty(len(size))
    tails = [MaxT.of(correlation[np.ix_(order[k:], order[k:])], df, level).tail(size[j]) for k, j in enumerate(order)]
    p_values[order] = np.maximum.accumulate(tails)
    return p_values
