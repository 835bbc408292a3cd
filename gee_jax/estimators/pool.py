"""Fits to several imputed data sets as one."""

from collections.abc import Iterable, Mapping

from gee_jax.errors import DataError
from gee_jax.results.fit import Fit, FitType, estimates_of, with_estimates
from gee_jax.results.imputed import pooled


def pool(fits: Iterable[FitType] | Mapping[object, FitType]) -> FitType:
    """Combines the fits to m imputed data sets by Rubin's rules: the mean estimate, with covariance W + (1 + 1/m)B.

    W is the mean of their covariances under the chosen method, and B is the covariance of their estimates. The df are
    Barnard and Rubin's (1999), from the mean of that method's own. Tables gain `fmi`, the fraction of missing
    information. `means`, `effects`, `predict` and `transform` are asked of each fit and then pooled. Questions that
    need scores or a refit under a hypothesis are refused.

    Args:
        fits: Two or more fits of one model, with the same terms and clusters.

    Returns:
        The pooled fit, of the same class as those given.

    Examples:
        >>> import gee_jax as gj
        >>> imputations = [{"y": [1.0, 2.0, 4.0, imputed]} for imputed in (5.0, 7.0, 9.0)]
        >>> pooled = gj.pool([gj.glm("y ~ 1", each) for each in imputations])
        >>> pooled.summary().frame.loc["Intercept", ["estimate", "std_error", "fmi"]].round(2).to_dict()
        {'estimate': 3.5, 'std_error': 1.33, 'fmi': 0.54}
    """
    given = list(fits.values() if isinstance(fits, Mapping) else fits) if isinstance(fits, Iterable) else []
    if len(given) < 2 or not all(isinstance(fit, Fit) for fit in given):
        raise DataError(
            "pool needs two or more fits, as in pool([gj.gee(formula, each, ...) for each in imputations])."
        )
    parts = [estimates_of(fit) for fit in given]
    if any(len(part.parts) > 1 for part in parts):
        raise DataError("One of these fits is pooled already. Pool the imputations' own fits in one call.")
    return with_estimates(given[0], pooled(parts))
