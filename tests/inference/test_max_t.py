import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from gee_jax.inference.max_t import MaxT, two_sided


def equicorrelated_tail(statistic, count, rho, df):
    """By quadrature over the shared normal and the scale."""
    shared = np.linspace(-14, 14, 281)[:, None]
    scale, density = np.ones(1), np.ones(1)
    if np.isfinite(df):
        scale = np.geomspace(1e-4, 6, 300)
        density = stats.chi2.pdf(df * scale**2, df) * scale**2
    beyond = sum(special.ndtr((sign * rho**0.5 * shared - statistic * scale) / (1 - rho) ** 0.5) for sign in (1, -1))
    tails = -np.expm1(count * np.log1p(-beyond.clip(max=1 - 1e-15)))
    return np.average(tails, weights=stats.norm.pdf(shared) * density)


@pytest.mark.sampled
@pytest.mark.parametrize("df", [8.0, 60.0, np.inf])
@pytest.mark.parametrize(("count", "rho"), [(2, 0.9), (30, 0.0), (12, 0.6)])
def test_small_p_values_keep_their_relative_accuracy(count, rho, df):
    law = MaxT.of(rho + (1 - rho) * np.eye(count), df, 0.95)
    statistics = [2, 3, 3.5, 4, 4.5, 5, 7, 10]
    found = [law.tail(each) for each in statistics]
    assert_allclose(found, [equicorrelated_tail(each, count, rho, df) for each in statistics], rtol=0.03)
    assert (found >= two_sided(np.array(statistics), df)).all()
    assert law.tail(1e200) == 0
