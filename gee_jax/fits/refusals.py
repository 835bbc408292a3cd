"""Which methods apply to a fit, judged by what only the host knows: its counts, its visits and its labels."""

from collections.abc import Sequence

from gee_jax.errors import DataError
from gee_jax.fits.estimates import Estimates
from gee_jax.inference.cr2 import CR2
from gee_jax.inference.designs import Multiway, NeweyWest
from gee_jax.inference.df import DEFAULT_DF, DESIGN_DF, DfLike
from gee_jax.inference.needs import Need
from gee_jax.inference.pairs import WILD, Method, MethodLike, all_methods
from gee_jax.inference.pooled import Pooled
from gee_jax.inference.sandwiches import BEYOND_MINQUE, MINQUE_ROWS
from gee_jax.inference.whitening import mean_models
from gee_jax.limits import PAIRWISE_ROWS

_QUICK_MINQUE_ROWS = 500


def fitted_to(estimates: Estimates, method: Method) -> Method:
    """The method as this fit understands it: with multiway clusters, `"sandwich"` is their sandwich."""
    if method is WILD:
        raise DataError("'wild' is no covariance and df pair. Use fit.wild_test, or a Study to measure its size.")
    if estimates.clusters.cells is None or isinstance(method.cov, Multiway):
        return method
    if method.cov.name != "sandwich":
        raise DataError(
            f"cov={method.cov.name!r} is not defined for multiway clusters, which have only the plain sandwich. Leave "
            "cov out, or cluster by one column."
        )
    df: DfLike = DEFAULT_DF if method.has_default_df else method.df
    return Method.resolve(Multiway(), df)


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
        return [Method(Multiway(), DESIGN_DF), Method.resolve(Multiway(), "normal")]
    solution, sizes = estimates.solution, estimates.sizes
    is_regression = sizes.max() == 1 and len(sizes) <= _QUICK_MINQUE_ROWS and Need.INFORMATION.is_met(solution)
    is_quick = (sizes.astype(float) ** 3).sum() <= most_work
    return [
        method
        for method in all_methods()
        if (is_regression or method.cov.name != "minque")
        and (is_quick or not method.pairs_rows(solution))
        and not refusal(estimates, method)
    ]


def refusal(estimates: Estimates, method: Method) -> str | None:
    if reason := method.refusal(estimates.solution):
        return reason
    if method.on_whole_stack and (reason := method.refusal((estimates := estimates.whole_stack).solution)):
        return reason
    return _count_refusal(estimates, method) or _rows_refusal(estimates, method)


def _count_refusal(estimates: Estimates, method: Method) -> str | None:
    clusters, rows, p = len(estimates.sizes), estimates.sizes.sum(), len(estimates.layout.reported)
    cov, df = method.cov.name, method.df.name
    if cov == "minque" and estimates.sizes.max() > 1:
        return "cov='minque' needs one row per cluster. With clusters, use 'kc_smooth'."
    if cov == "minque" and rows > MINQUE_ROWS:
        return BEYOND_MINQUE
    if isinstance(method.cov, NeweyWest) and method.cov.lags >= clusters:
        return f"{cov} needs more clusters than lags, but there are {clusters:,}. Use fewer lags."
    too_few = clusters <= p and (cov in ("hc1", "mbn", "gosho") or cov.startswith("jackknife"))
    if too_few or (df == "residual" and int(estimates.solution.residual_df) <= 0) or (df == "rows" and rows <= p):
        return (
            f"{method.name!r} needs more clusters than coefficients, but there are {clusters} and {p}. "
            "Use fewer terms, or cov='md' with df='fg'."
        )
    return None


def _rows_refusal(estimates: Estimates, method: Method) -> str | None:
    if not isinstance(method.cov, CR2 | Pooled) or not method.pairs_rows(estimates.solution):
        return None
    if estimates.sizes.max() > PAIRWISE_ROWS:
        return method.too_many_rows
    if isinstance(method.cov, CR2):
        return None
    pools = f"cov={method.cov.name!r} pools residuals visit by visit"
    if mean_models(estimates.solution)[0].visits is None and estimates.rows is not None:
        return f"{pools}, so it needs to know the visits. Fit with gee(..., time=), or use 'kc'."
    if not estimates.has_common_visits:
        return f"{pools}, so every cluster must have the same visits, each once. These do not. Use 'cr2' or 'kc'."
    return None
