"""The one line in which a table says that a better method would give a materially different answer."""

import numpy as np

from gee_jax.errors import DataError, listing
from gee_jax.inference.contract import Need
from gee_jax.inference.df import DEGREES_OF_FREEDOM
from gee_jax.inference.max_t import critical_value, two_sided
from gee_jax.inference.pairs import Method
from gee_jax.inference.sandwiches import KC_STACK
from gee_jax.results.estimates import Estimates
from gee_jax.results.recommendation import hides_leverage, recommended
from gee_jax.results.variances import Variances, variances_of

_ACCEPTABLE = (0.04, 0.06)  # the better method's p-value, where this one's is 0.05
_PLENTY = 50  # clusters for each parameter, and effective clusters for each contrast
_FEW = 15  # effective clusters
_MOST_WORK = 2**28  # K P³ of a second method that nobody asked for
_DEFAULT = Method.resolve("sandwich")


def _is_regression(estimates: Estimates) -> bool:
    return Need.INFORMATION.is_met(estimates.solution) and not hides_leverage(estimates)


def _rival(estimates: Estimates, method: Method) -> Method | None:
    cov, df = method.cov, method.df
    if method.is_auto or (estimates.derived and estimates.derived.df):
        return None
    if method == _DEFAULT:
        return recommended(estimates)
    if _is_regression(estimates) or cov.on_whole_stack or not (cov.corrects_leverage or df.fails_in_stacks):
        return None
    if cov.refits and not df.kernel:
        return None  # a refit sees the nuisance blocks
    if not df.fails_in_stacks and not hides_leverage(estimates):
        return None
    return Method.resolve(cov.stack_form or KC_STACK, df if isinstance(df.count, float) else "welch")


def advice_against(estimates: Estimates, method: Method) -> list[str]:
    """Where the fit needs one particular covariance, and this is another. One that refits serves for any that does."""
    if not estimates.advice:
        return []
    needed, note = estimates.advice
    return [] if method.cov == needed.cov or (method.cov.refits and needed.cov.refits) else [note]


def caveats(estimates: Estimates, method: Method, weights: np.ndarray, names: list[str], found: Variances) -> list[str]:
    """`found` holds the method's results for these combinations of the coefficients."""
    if estimates.advice:
        return advice_against(estimates, method)
    if type(estimates.parts[0]) is not Estimates or (rival := _rival(estimates, method)) is None:
        return []
    clusters, size, margins = len(estimates.sizes), estimates.layout.size, _margins(found)
    informing = np.minimum(_effective_clusters(estimates, estimates.slopes(weights)), found.df[0])
    doubtful = ((informing < _PLENTY) | (clusters < _PLENTY * size)) & (margins > 0)
    named = np.array(names, dtype=object)[doubtful]
    if clusters * size**3 > _MOST_WORK:
        few = named[informing[doubtful] < _FEW]
        return [f"Few clusters inform {listing(few, 3)}, so check with {_call(estimates, rival)}."] if len(few) else []
    if not doubtful.any():
        return []
    try:
        better = variances_of(estimates, [rival], weights[doubtful], list(named), quiet=True)
    except DataError:  # as where a fit holds only profiled scores
        return []
    if (alone := np.isnan(better.df[0])).any() and hides_leverage(estimates):
        return [f"A nuisance block rests on one cluster, so the test of {listing(named[alone], 3)} is not valid."]
    with np.errstate(all="ignore"):
        sizes = two_sided(margins[doubtful] / np.sqrt(np.diag(better.matrices[0])), better.df[0])
        off = (sizes > _ACCEPTABLE[1]) | (bool(method.cov.stack_form) & (sizes < _ACCEPTABLE[0]))
        changes = np.where(off, _margins(better) / margins[doubtful] - 1, 0)
    if not off.any():
        return []
    worst = np.abs(changes).argmax()
    change = f"{abs(changes[worst]):.0%} {'wider' if changes[worst] > 0 else 'narrower'}"
    is_hidden = hides_leverage(estimates) and not method.cov.refits
    fault = "This omits nuisance blocks' leverage" if is_hidden else "Unreliable with this design"
    return [f"{fault}: use {_call(estimates, rival)} (interval for {named[worst]!r} {change})."]


def _margins(found: Variances) -> np.ndarray:
    return critical_value(0.95, found.df[0]) * np.sqrt(np.diag(found.matrices[0]))


def _call(estimates: Estimates, method: Method) -> str:
    if method == recommended(estimates):
        return "cov='auto'"
    is_named = method.df.name in DEGREES_OF_FREEDOM
    return f"cov={method.cov.name!r}, df={repr(method.df.name) if is_named else method.df.name}"


def _effective_clusters(estimates: Estimates, contrasts: np.ndarray) -> np.ndarray:
    """The number of equal influences that would be as evenly spread. For K normal ones it is about K/3."""
    solution = estimates.solution
    with np.errstate(all="ignore"):
        squares = np.square(np.asarray(solution.scores) @ np.linalg.solve(np.asarray(solution.bread).T, contrasts.T))
        shares = squares / squares.sum(0)
        return 1 / np.einsum("kq,kq->q", shares, shares)
