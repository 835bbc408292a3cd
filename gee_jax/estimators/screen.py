"""`screen`: one GEE for each of many responses."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

from gee_jax.errors import DataError, choose, confidence_level, counted, listing, warn, whole_number
from gee_jax.estimators.gee import gee, gee_system
from gee_jax.estimators.screening import Found, Screening
from gee_jax.formulas.many_responses import ManyResponses, ResponsesLike
from gee_jax.formulas.source import Column, Data, Source
from gee_jax.inference import multiplicity
from gee_jax.inference.alternatives import TWO_SIDED
from gee_jax.inference.covariances import CovarianceLike
from gee_jax.inference.df import DEFAULT_DF, DfLike
from gee_jax.inference.pairs import Method
from gee_jax.models.correlations import CorrelationLike
from gee_jax.models.families import FamilyLike
from gee_jax.models.links import LinkLike
from gee_jax.report import plots
from gee_jax.report.table import Table
from gee_jax.results.hypothesis import HypothesisLike
from gee_jax.results.wald import as_ratios, method_line, wald_frame
from gee_jax.solver.solve import MAX_STEPS, TOL, Solver

_FDR, _HOLM, _MAX_T = "Benjamini and Hochberg's false discovery rate", "Holm's method", "max-t"
_ADJUSTMENTS = {"bh": _FDR, "holm": _HOLM, "max_t": _MAX_T}
_ADJUSTMENTS |= dict.fromkeys(("fdr", "fdr_bh", "benjamini_hochberg"), _FDR) | {"maxt": _MAX_T}


def screen(
    formula: str,
    data: Data,
    responses: ResponsesLike,
    term: HypothesisLike,
    *,
    cluster: Column,
    cov: CovarianceLike = "auto",
    df: DfLike = DEFAULT_DF,
    adjust: str = "bh",
    level: float = 0.95,
    alternative: str = TWO_SIDED,
    exponentiate: bool = False,
    resamples: int = 9999,
    seed: int = 0,
    corr: CorrelationLike = "independence",
    time: Column | None = None,
    m: int | None = None,
    family: FamilyLike = "gaussian",
    link: LinkLike | None = None,
    offset: Column | None = None,
    trials: Column | None = None,
    scale: float | str | None = None,
    sampling_weights: Column | None = None,
    precision_weights: Column | None = None,
    missing: str = "drop",
    derivative: str = "working",
    tol: float = TOL,
    max_steps: int = MAX_STEPS,
    subcluster: Column | None = None,
    firth: bool = False,
    subject: Column | None = None,
) -> Table:
    """Fits one GEE to each of many responses, tests one term in each, and adjusts for their number.

    Each row is what `gee` gives for that response, on the rows where it is not missing. One that cannot be fitted gets
    its cause in `failure`, and does not count in the adjustment.

    Args:
        formula: The right side alone, as in `"~ arm + age"`.
        data: The table of covariates.
        responses: Names of its columns, or a frame or a matrix with its rows and a column for each response.
        term: The coefficient or the contrast to test, as in `Fit.test`.
        cluster, corr, time, m, family, link, offset, trials, scale, subcluster, firth, subject: As in `gee`.
        sampling_weights, precision_weights, missing, derivative, tol, max_steps: Likewise.
        cov, df, level, alternative, exponentiate: As in `Fit.test`.
        adjust: `"bh"` controls the false discovery rate. `"holm"` controls the chance of any false discovery, and so
            does `"max_t"`, which gains power where responses are correlated.
        resamples, seed: Of the bootstrap for `"max_t"`.

    Returns:
        A `Table` with a row for each response, in order. It has the columns of `Fit.test`, `adjusted_p_value` and
            `failure`. Its `plot` is a volcano plot.

    Examples:
        >>> import gee_jax as gj
        >>> pups = gj.datasets.load("rat_pups")
        >>> outcomes = {"weight": pups["weight"], "heavy": pups["weight"] > 6, "alive": 0 * pups["weight"] + 1}
        >>> found = gj.screen("~ sex + litter_size", pups, outcomes, "litter_size", cluster="litter").frame
        >>> found["failure"].to_dict()
        {'weight': '', 'heavy': '', 'alive': 'constant'}
    """
    roles = {"cluster": cluster, "time": time, "offset": offset, "trials": trials, "subcluster": subcluster}
    roles |= {"sampling_weights": sampling_weights, "precision_weights": precision_weights, "subject": subject}
    model = {"family": family, "link": link, "corr": corr, "scale": scale, "m": m, "firth": firth}
    solving = {"missing": missing, "derivative": derivative, "tol": tol, "max_steps": max_steps}
    if cluster is None:
        raise DataError("cluster must name the column of cluster labels. For independent rows, number them.")
    if not isinstance(formula, str) or formula.partition("~")[0].strip() or "~" not in formula:
        raise DataError(f"The formula must be a right side alone, as in '~ arm + age', not {formula!r}.")
    adjustment, level = choose("adjustment", adjust, _ADJUSTMENTS), confidence_level(level)
    counts = whole_number("resamples", resamples, 1), whole_number("seed", seed, 0)
    many = ManyResponses(responses, source := Source.of(data))
    screening = Screening.of(
        formula,
        source,
        many,
        (gee_system(roles, **model), roles),  # type: ignore[arg-type]
        missing,
        Solver(derivative, None, tol, max_steps),
        partial(gee, **roles, **model, **solving),  # type: ignore[arg-type]
    )
    hypothesis = screening.hypothesis(term).against(alternative)
    hypothesis = hypothesis.of_ratios() if exponentiate else hypothesis
    found = screening.run(hypothesis, Method.resolve(cov, df), wants_influences=adjustment == _MAX_T)

    estimates, variances, degrees = found.numbers.T
    frame = wald_frame(estimates, variances, degrees, hypothesis.values[0], level, many.labels, hypothesis.side)
    tested = found.failure == ""
    adjusters: dict[str, Callable[[np.ndarray], np.ndarray]] = {
        _FDR: multiplicity.benjamini_hochberg,
        _HOLM: multiplicity.holm,
        _MAX_T: lambda p_values: multiplicity.max_t(
            p_values,
            np.sign(frame["statistic"].to_numpy()[tested]),
            found.influences[tested],
            hypothesis.side,
            hypothesis.contrasts.shape[1],
            *counts,
        ),
    }
    adjusted = np.full(len(frame), np.nan)
    if tested.any():
        adjusted[tested] = adjusters[adjustment](frame["p_value"].to_numpy()[tested])
    frame = frame.assign(adjusted_p_value=adjusted, failure=found.failure)
    notes = [*_findings(frame, found, adjustment, level), *screening.notes, *as_ratios(frame, exponentiate, hypothesis)]
    if found.method.is_auto and screening.system.advised_covariance:
        notes.append(
            "Under Firth's penalty cov='auto' is the model's covariance. Where a response is overdispersed, or more "
            "alike within clusters than the working correlation allows, that gives false discoveries. Use cov='kc'."
        )
        warn(notes[-1])
    heading = [
        f"Screen of {hypothesis.title} in {counted(len(frame), 'response')}: {screening.title}",
        screening.sizes,
        method_line(found.method, level, hypothesis.direction),
    ]
    draw = partial(plots.volcano, frame=frame, title=hypothesis.title, level=level, ratios=exponentiate)
    return Table(frame, heading, notes, draw=draw)


def _findings(frame: pd.DataFrame, found: Found, adjustment: str, level: float) -> list[str]:
    causes, hits = Counter(found.failure[found.failure != ""]), (frame["adjusted_p_value"] <= 1 - level).sum()
    tested = len(frame) - causes.total()
    notes = [f"Adjusted by {adjustment} over {counted(tested, 'test')}, {hits:,} have p ≤ {1 - level:g}."]
    if causes:
        notes.append(f"Not tested: {', '.join(f'{cause} {count:,}' for cause, count in causes.most_common())}.")
    notes += [f"For {listing([frame.index[place]])}: {message}" for place, message in found.reasons.values()]
    if not tested:
        warn(" ".join(["No response could be tested.", *notes[1:]]))
    if found.incomplete:
        notes.append(f"Responses with missing values use their own rows: {found.incomplete:,}.")
    return notes
