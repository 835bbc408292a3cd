"""Which methods apply to a fit, judged by what only the host knows: its counts, its visits and its labels."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

from gee_jax.errors import DataError
from gee_jax.inference.auto import in_place_of
from gee_jax.inference.dependent_clusters import Multiway
from gee_jax.inference.df import DEFAULT_DF
from gee_jax.inference.pairs import Method, MethodLike, all_methods
from gee_jax.results.estimates import Estimates
from gee_jax.results.inputs import FitReader
from gee_jax.results.recommendation import recommended


def fitted_to(estimates: Estimates, method: Method, *, joint: bool = False) -> Method:
    """The method as this fit understands it: with multiway clusters, `"sandwich"` is their sandwich."""
    if method.is_wild:
        raise DataError("'wild' is no covariance and df pair. Use fit.wild_test, or a Study to measure its size.")
    if method.is_permutation:
        raise DataError("'permutation' is no covariance and df pair. Use fit.permutation_test, or a Study.")
    if method.is_undecided:
        method = in_place_of(method, recommended(estimates), joint=joint and len(estimates.parts) == 1)
    if (own := estimates.derived and estimates.derived.df) and method.has_default_df and method.df.kernel:
        with suppress(DataError):  # not every covariance allows it
            method = replace(method, df=Method.resolve(method.cov, own).df)
    if estimates.clusters.cells is None or method.is_auto:
        return method
    if not method.cov.is_plain:
        raise DataError(
            f"cov={method.cov.name!r} is not defined for multiway clusters, which have only the plain sandwich. Leave "
            "cov out, or cluster by one column."
        )
    return Method.resolve(Multiway(), DEFAULT_DF if method.has_default_df else method.df)


def require_one_way(estimates: Estimates, what: str) -> None:
    if estimates.clusters.cells is not None:
        raise DataError(
            f"{what} needs independent clusters, and is not defined for multiway ones. Cluster by one column."
        )


def chosen_methods(estimates: Estimates, methods: Sequence[MethodLike] | None, most_work: float) -> list[Method]:
    """By default, all that apply and need no refit, less those on pairs of rows if Σn³ is above `most_work`."""
    if methods is not None:
        return [fitted_to(estimates, method) for method in Method.parse_all(methods)]
    if estimates.clusters.cells is not None:
        return [Method.resolve(Multiway()), Method.resolve(Multiway(), "normal")]
    fit = FitReader(estimates)
    return [each for each in all_methods() if each.cov.is_offered(fit, most_work) and not refusal(estimates, each)]


def refusal(estimates: Estimates, method: Method) -> str | None:
    if reason := method.refusal(estimates.solution):
        return reason
    if method.cov.on_whole_stack and (reason := method.refusal((estimates := estimates.whole_stack).solution)):
        return reason
    return method.refusal_for(FitReader(estimates))
