"""The one recommended method. It follows from the kind of fit, and never from its results."""

from dataclasses import replace

from gee_jax.engine.data_problem import DataProblem
from gee_jax.engine.layout import Layout
from gee_jax.engine.problem import Problem
from gee_jax.engine.whole_stack import whole_stack
from gee_jax.inference.contract import CovarianceMethod
from gee_jax.inference.covariances import COVARIANCES
from gee_jax.inference.pairs import Method
from gee_jax.inference.sandwiches import KAUERMANN_CARROLL, KC_STACK


def recommended_for(layout: Layout, problem: Problem | None, hides_leverage: bool) -> Method:
    """`hides_leverage` says that the reported blocks lean on nuisance blocks. A fit of scores has no problem."""
    if problem is not None and (advised := advised_by_model(problem)):
        return Method.resolve(advised)
    if layout.has_information and not hides_leverage:
        return Method.resolve(KAUERMANN_CARROLL, "satterthwaite")
    return Method.resolve(KC_STACK if problem is not None or layout.is_reported.all() else KAUERMANN_CARROLL, "welch")


def advised_by_model(problem: Problem) -> CovarianceMethod | None:
    name = problem.system.advised_covariance if isinstance(problem, DataProblem) else None
    return None if name is None else COVARIANCES[name]


def in_place_of(auto: Method, recommended: Method, *, joint: bool = False) -> Method:
    """A df that the user gave is kept. `joint` is true for one test of many contrasts."""
    df = auto.df
    if auto.has_default_df:
        is_of_model = joint and recommended.df.name == "satterthwaite"
        df = Method.resolve(KAUERMANN_CARROLL, "hotelling", joint=True).df if is_of_model else recommended.df
    chosen = Method.resolve(recommended.cov, df, joint=joint or df.is_joint)
    return replace(chosen, has_default_df=auto.has_default_df, ordinal=auto.ordinal, is_auto=True)


def decided(method: Method, layout: Layout, problem: Problem | None) -> Method:
    """Makes the choice of `"auto"` where there is no fit, and leaves any other method as it is."""
    if not method.is_undecided:
        return method
    hides_leverage = problem is not None and whole_stack(problem) != layout
    return in_place_of(method, recommended_for(layout, problem, hides_leverage))
