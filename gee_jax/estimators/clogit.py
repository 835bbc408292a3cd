"""`clogit`."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from gee_jax.errors import DataError, listing
from gee_jax.estimators.arguments import explaining_arguments
from gee_jax.estimators.job import Job
from gee_jax.formulas import columns as kinds
from gee_jax.formulas.model_inputs import ModelInputs
from gee_jax.formulas.responses import read_cases
from gee_jax.formulas.sample import read_sample
from gee_jax.formulas.source import Column, Data
from gee_jax.limits import require_memory
from gee_jax.models.clogit import Clogit
from gee_jax.results.fit import Fit
from gee_jax.solver.solve import MAX_STEPS, TOL, Solver


@explaining_arguments
def clogit(
    formula: str,
    data: Data,
    *,
    strata: Column | None = None,
    trials: Column | None = None,
    cluster: Column | None = None,
    missing: str = "drop",
    tol: float = TOL,
    max_steps: int = MAX_STEPS,
) -> Fit:
    """Fits a conditional logistic regression by its exact likelihood: U_s = Σx·y − E(Σx·y | Σy) in each stratum.

    Args:
        formula: Such as `"case ~ exposure"`. The intercept is conditioned away.
        data: A pandas, polars or Arrow table.
        strata: The column of matched sets. Those with no information still count in K.
        trials: For grouped rows, the column with the number of subjects. The response then counts cases.
        cluster: The column of clusters of strata. The default is the strata themselves.
        missing, tol, max_steps: As in `gj.gee`.

    Returns:
        A `Fit` of the log odds ratios.

    Examples:
        >>> import gee_jax as gj
        >>> pairs = {"pair": [1, 1, 2, 2, 3, 3, 4, 4], "case": [1, 0] * 4, "exposed": [1, 0, 1, 0, 1, 0, 0, 1]}
        >>> gj.clogit("case ~ exposed", pairs, strata="pair").coef.round(3).to_dict()  # log(3/1)
        {'exposed': 1.099}
    """
    sample = read_sample(formula, data, {"strata": strata, "trials": trials, "cluster": cluster}, missing)
    if "strata" not in sample.roles:
        raise DataError("strata must name the column of matched sets. Or add + strata(set) to the formula.")
    (cases, notes, event), subjects = read_cases(sample, sample.response, whole=True), sample.trials
    stratum, stratum_labels = kinds.codes_of(sample.roles["strata"])
    if are_clusters := "cluster" not in sample.roles:
        sample = replace(sample, roles={**sample.roles, "cluster": sample.roles["strata"]})
    codes = sample.clusters()[0]

    total_cases, total_subjects = np.bincount(stratum, cases), np.bincount(stratum, subjects)
    mixed = (total_cases > 0) & (total_cases < total_subjects)
    if not mixed.any():
        raise DataError("No stratum has both cases and controls, so there is no information. Check strata=.")
    mean, x = sample.design_within(stratum, mixed[stratum], "within a stratum that has both cases and controls")
    inputs = ModelInputs(sample, {"y": cases, "x": x, "trials": subjects}, {"mean": mean}, notes, event)
    if idle := int((~mixed | (np.bincount(stratum, x.any(1)) == 0)).sum()):
        inputs = inputs.adding(
            f"{idle:,} of {len(mixed):,} strata carry no information: they have no cases, no controls or no variation "
            "in the terms. They still count as clusters."
        )
    if not are_clusters:
        inputs = inputs.adding(columns={"stratum": _number_within(stratum, stratum_labels, codes)})

    most = 1 << (int(total_subjects.max()) - 1).bit_length()  # rounded up, to share compilations
    work = np.bincount(codes).max() * 2.5 * most**0.5 * x.shape[1] * 80
    require_memory(work, f"A stratum of {int(total_subjects.max()):,} subjects", "With strata so large, use glm.")
    job = Job.of(Clogit(max_subjects=most), inputs, f"Conditional logistic: {formula}")
    return Fit(job.fit(Solver(tol=tol, max_steps=max_steps)))


def _number_within(stratum: np.ndarray, labels: pd.Index, cluster: np.ndarray) -> np.ndarray:
    owner = np.empty(len(labels), int)
    owner[stratum] = cluster
    if (split := owner[stratum] != cluster).any():
        raise DataError(
            f"Stratum {listing(labels[stratum[split]])} lies in several clusters. Each stratum must lie within one; "
            "if stratum labels restart in each cluster, make them unique."
        )
    return pd.Series(owner).groupby(owner).cumcount().to_numpy()[stratum]
