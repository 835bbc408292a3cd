"""What a method may need of a solution."""

from enum import Enum

from gee_jax.engine.solution import Solution
from gee_jax.inference.whitening import mean_models


class Need(Enum):
    """Each with the reason for refusing a solution that lacks it."""

    INFORMATION = (
        "it needs Ω_i to be the model's variance of U_i, which does not hold for this fit. Use a sandwich "
        "covariance with df='welch'. If it does hold for equations of your own, declare Equation(..., information=True)"
    )
    EQUATIONS = "it refits the equations, and this fit holds only their scores. Use 'jackknife_approx'"
    NUISANCE_SCORES = "it needs the scores of the nuisance blocks, and this fit holds only profiled ones. Use 'kc'"
    REGRESSION = (
        "it is defined on the residuals of one GEE or GLM, without sampling weights or derivative='exact'. "
        "Use 'kc_stack', which applies to any equation"
    )

    def is_met(self, solution: Solution) -> bool:
        match self:
            case Need.EQUATIONS:
                return solution.solved is not None
            case Need.NUISANCE_SCORES:
                return solution.solved is not None or bool(solution.layout.is_reported.all())
            case Need.REGRESSION:
                return bool(mean_models(solution))
        return all(block.information for block in solution.layout.blocks if not block.nuisance)
