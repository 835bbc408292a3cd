"""What `"auto"` stands for on a fit."""

import numpy as np

from gee_jax.inference.auto import advised_by_model, recommended_for
from gee_jax.inference.dependent_clusters import Multiway
from gee_jax.inference.pairs import Method
from gee_jax.results.estimates import Estimates


def recommended(estimates: Estimates) -> Method:
    if estimates.clusters.cells is not None:
        return Method.resolve(Multiway())
    solved = estimates.solution.solved
    if estimates.advice and not (solved and solved.problem.has_steps):  # what is advised for ties follows from the data
        return estimates.advice[0]
    return recommended_for(estimates.layout, solved.problem if solved else None, hides_leverage(estimates))


def hides_leverage(estimates: Estimates) -> bool:
    """Whether the reported blocks lean on nuisance blocks."""
    solved = estimates.solution.solved
    if solved is None or estimates.layout.is_reported.all():
        return False
    if solved.profile is None:  # a joint fit
        return estimates.whole_stack is not estimates
    return bool(np.asarray(solved.profile)[:, ~estimates.layout.is_reported].any())


def cautions_on_auto(estimates: Estimates) -> list[str]:
    solved = estimates.solution.solved
    if solved is None or not advised_by_model(solved.problem) or estimates.sizes.max() == 1:
        return []
    if not estimates.data_problem.system.corr.is_independence:  # type: ignore[attr-defined]
        return []
    return [
        "Under Firth's penalty cov='auto' is the model's covariance, which under independence ignores the clusters. "
        "Fit gee with a working correlation."
    ]
