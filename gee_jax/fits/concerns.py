"""Says in words what is wrong with a covariance that was computed."""

from collections import Counter

import numpy as np
from jax import Array
from jaxtyping import PyTree

from gee_jax.errors import counted, listing
from gee_jax.fits.estimates import Estimates
from gee_jax.fits.refitting import failure_counts
from gee_jax.inference.designs import Multiway
from gee_jax.inference.method import Covariance, OnWholeStack
from gee_jax.inference.refits import Bootstrap, Refitting
from gee_jax.inference.sandwiches import FayGraubard
from gee_jax.types import Flags


def joined_factor_concerns(estimates: Estimates, cov: Covariance, least: float) -> list[str]:
    """`least` is the ratio of K − p to a part's own, below which to speak."""
    sizes = Counter[tuple[str, ...]]()
    for block in estimates.layout.blocks:
        sizes[block.part] += block.size * (not block.nuisance)
    clusters, p = len(estimates.sizes), sizes.total()
    if not (cov.name == "hc1" or cov.name.startswith("jackknife")) or (clusters - p) > least * (
        clusters - min(sizes.values())
    ):
        return []
    return [
        f"The factor of cov={cov.name!r} counts all {p} coefficients of the joined fits, so its standard errors are "
        f"{'larger' if cov.name == 'hc1' else 'smaller'} than each fit's own. Use 'md' or 'kc'."
    ]


def flag_concerns(estimates: Estimates, cov: Covariance, raised: Array | None, inputs: PyTree) -> list[str]:
    if not (flag := np.asarray(False if raised is None else raised)).any():
        return []
    if isinstance(cov, FayGraubard):
        terms = np.array(estimates.parameters.labels, dtype=object)[estimates.layout.reported][flag.any(0)]
        return [
            f"The Fay-Graubard bound of {cov.bound:g} was reached for {listing(terms)} in cluster "
            f"{estimates.clusters.naming(flag[estimates.clusters.slots].any(1))}, which can inflate every standard "
            "error. Centre the covariates, or use cov='kc'."
        ]
    causes = failure_counts(inputs[1][flag])
    if isinstance(cov, Bootstrap):
        return [
            f"{flag.sum():,} of {len(flag):,} bootstrap refits failed ({causes}; resamples "
            f"{listing(np.flatnonzero(flag))}) and were left out, so the variance may be too small. Use cov='md'."
        ]
    return [
        f"{counted(flag.sum(), 'jackknife refit')} failed ({causes}), without cluster "
        f"{estimates.clusters.naming(flag[estimates.clusters.slots])}. The covariance is NaN. "
        "Use cov='jackknife_approx'."
    ]


def is_indefinite(matrix: np.ndarray) -> bool:
    """For a finite matrix with a positive diagonal."""
    scale = np.diag(matrix) ** -0.5
    return bool(np.linalg.eigvalsh(matrix * np.outer(scale, scale))[0] < -1e-8)


def check_matrix(matrix: np.ndarray, cov: Covariance, names: np.ndarray, alone: Flags, given: bool) -> list[str]:
    """Blanks negative variances in place, and explains missing ones that nothing else has."""
    variance, concerns = np.diag(matrix).copy(), []
    advice = (
        "Use only the column with fewest clusters."
        if isinstance(cov, Multiway)
        else "Use another covariance, such as 'md'."
    )
    if isinstance(cov, Multiway) and (variance > 0).all() and is_indefinite(matrix):
        concerns.append(
            f"The multiway covariance is not positive definite, so some contrasts have no variance. {advice}"
        )
    if (negative := variance < 0).any():
        matrix[negative, :] = matrix[:, negative] = np.nan
        concerns.append(
            f"The {cov.name} variance is negative for {listing(names[negative])}, and is reported as NaN. {advice}"
        )
    if (missing := ~np.isfinite(variance) & ~alone).any() and not isinstance(cov, Refitting) and not given:
        instead = "md_stack" if isinstance(cov, OnWholeStack) else "md"
        concerns.append(
            f"The {cov.name} variance does not exist for {listing(names[missing])}. {_why_missing(cov)}. "
            f"Use {instead!r}."
        )
    return concerns


def _why_missing(cov: Covariance) -> str:
    if cov.name == "minque":
        return "Its linear system is singular, or the model is no regression"
    if cov.deletes_clusters:
        return "Some cluster has a leverage above one, so I − L_i has no real root"
    return "There may be too few clusters or rows for so many terms"
