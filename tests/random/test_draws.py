import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import gee_jax as gj

KEY, N = jax.random.key(7), 200_000
EDGES = [1e-4, 1e-3, 0.01, *np.linspace(0.05, 0.95, 19), 0.99, 0.999, 0.9999]
SAMPLERS = {
    name: jax.jit(lambda *args, name=name: getattr(gj.random, name)(KEY, *args, shape=N))
    for name in ("poisson", "binomial", "gamma", "beta", "beta_binomial", "negative_binomial")
}


def assert_follows(draws, law):
    """A chi-square test on bins that reach one in ten thousand in each tail."""
    edges = np.unique(law.ppf(EDGES))
    expected = np.diff([0, *law.cdf(edges), 1]) * len(draws)
    observed = np.bincount(np.searchsorted(edges, draws), minlength=len(expected))
    assert not observed[expected < 1e-6].any()
    kept = expected >= 1e-6
    assert stats.chi2.sf(((observed - expected)[kept] ** 2 / expected[kept]).sum(), max(1, kept.sum() - 1)) > 1e-4


CASES = [
    *[("poisson", (rate,), stats.poisson(rate)) for rate in (1e-3, 0.7, 10, 47.9, 48.1, 500, 1e6, 1e10)],
    *[
        ("binomial", args, stats.binom(*args))
        for args in [(1, 0.3), (30, 0.5), (96, 0.5), (97, 0.5), (200, 0.999), (1000, 0.8), (10**9, 1e-8), (10**9, 0.4)]
    ],
    *[("gamma", (a, 3.0), stats.gamma(a, scale=3)) for a in (0.02, 0.5, 1, 5, 1e4, 1e9)],
    *[("beta", args, stats.beta(*args)) for args in [(0.05, 2), (3, 1.5), (1e4, 1e5)]],
    *[
        ("beta_binomial", (n, p, rho), stats.betabinom(n, p * (1 / rho - 1), (1 - p) * (1 / rho - 1)))
        for n, p, rho in [(12, 0.3, 0.2), (400, 0.5, 0.01), (20, 0.1, 0.99)]
    ],
    ("beta_binomial", (12, 0.3, 0), stats.binom(12, 0.3)),
    *[
        ("negative_binomial", (mu, a), stats.nbinom(1 / a, 1 / (1 + a * mu)))
        for mu, a in [(0.2, 25), (10, 0.5), (1e4, 1e-3)]
    ],
    ("negative_binomial", (4, 0), stats.poisson(4)),
]


@pytest.mark.parametrize(("name", "args", "law"), CASES, ids=[f"{name}{args}" for name, args, _ in CASES])
def test_draws_follow_their_distribution(name, args, law):
    assert_follows(np.asarray(SAMPLERS[name](*map(float, args))), law)


def test_edges_of_the_range_and_beyond():
    for name, args, value in [
        ("poisson", [0], 0),
        ("binomial", [5, 1], 5),
        ("binomial", [0, 0.5], 0),
        ("beta_binomial", [5, 0, 0.5], 0),
        ("poisson", [-1], np.nan),
        ("poisson", [np.inf], np.nan),
        ("binomial", [2.5, 0.5], np.nan),
        ("gamma", [0, 1], np.nan),
        ("negative_binomial", [1, -1], np.nan),
    ]:
        assert_allclose(SAMPLERS[name](*map(float, args)), value)


def test_mixed_rates_are_drawn_independently():
    draws = np.asarray(gj.random.poisson(KEY, np.array([[2.0], [300.0]]), (2, N)))
    assert_follows(draws[0], stats.poisson(2))
    assert_follows(draws[1], stats.poisson(300))
    assert abs(np.corrcoef(draws)[0, 1]) < 0.01 and abs(np.corrcoef(draws[1, 1:], draws[1, :-1])[0, 1]) < 0.01


MATRIX = np.array([[1, 0.3, -0.1], [0.3, 1, 0.2], [-0.1, 0.2, 1]])


@pytest.mark.parametrize(("given", "expected"), [(MATRIX, MATRIX), (-0.15, 1.15 * np.eye(3) - 0.15)])
def test_correlated_normal_and_binary(given, expected):
    normal = gj.random.correlated_normal(KEY, given, (N, 3), mean=2, sd=3)
    assert_allclose(np.cov(normal.T) / 9, expected, atol=0.012)
    assert_follows(np.asarray(normal[:, 2]), stats.norm(2, 3))
    binary = gj.random.correlated_binary(KEY, [0.3, 0.5, 0.6], given, (N, 3))
    assert_allclose(binary.mean(0), [0.3, 0.5, 0.6], atol=0.005)
    assert_allclose(np.corrcoef(binary.T), expected, atol=0.01)


@pytest.mark.parametrize("impl", ["rbg", "unsafe_rbg"])
def test_other_kinds_of_key_give_their_own_draws(impl):
    keys = [jax.random.key(seed, impl=impl) for seed in (1, 2)]
    keys += [*jax.random.split(keys[0]), jax.random.fold_in(keys[0], 7)]
    assert len({float(gj.random.gamma(key, 2.0)) for key in keys}) == 5


@pytest.mark.parametrize(
    "draw",
    [gj.random.correlated_normal, gj.random.gaussian_copula, lambda key, r: gj.random.correlated_binary(key, 0.5, r)],
)
def test_a_lopsided_matrix_is_never_drawn(draw):
    upper = np.triu(0.3 + 0.7 * np.eye(3))
    with pytest.raises(gj.DataError, match="not symmetric"):
        jax.jit(lambda key: draw(key, upper))(KEY)
    assert np.isnan(jax.jit(draw)(KEY, upper)).all()
    if draw is not gj.random.correlated_normal:
        with pytest.raises(gj.DataError, match="ones on its diagonal"):
            draw(KEY, 2 * np.eye(3))


def test_the_copula_reaches_the_correlations_of_a_real_table():
    rng = np.random.default_rng(1)
    table = rng.normal(size=(2000, 1)) + 0.8 * rng.normal(size=(2000, 5)) > np.array([-0.5, 0, 0.3, 0.6, 1])
    arguments = KEY, table.mean(0), np.corrcoef(table.T), (100_000, 5)
    with pytest.raises(gj.DataError, match="Try copula=True"):
        gj.random.correlated_binary(*arguments)
    y = np.asarray(gj.random.correlated_binary(*arguments, copula=True))
    np.testing.assert_allclose(y.mean(0), table.mean(0), atol=0.006)
    np.testing.assert_allclose(np.corrcoef(y.T), np.corrcoef(table.T), atol=0.01)


def test_a_correlation_that_the_means_do_not_allow_is_reported():
    with pytest.raises(gj.DataError, match="do not allow"):
        gj.random.correlated_binary(KEY, [0.05, 0.9], 0.5)
    draws = jax.jit(lambda means: gj.random.correlated_binary(KEY, means, 0.5))(np.array([[0.05, 0.9], [0.5, 0.5]]))
    assert np.isnan(draws[0]).all() and np.isfinite(draws[1]).all()


def test_copula_with_continuous_and_discrete_margins():
    times = np.asarray(gj.random.gaussian_copula(KEY, 0.6, (N, 2), quantile=lambda u: -jnp.log1p(-u)))
    assert_follows(times[:, 1], stats.expon)
    assert_allclose(stats.spearmanr(times)[0], 6 / np.pi * np.arcsin(0.3), atol=0.006)
    counts = gj.random.gaussian_copula(
        KEY, 0.6, (500, 2), cdf=lambda k: jax.scipy.stats.poisson.cdf(k, 3.0), discrete=True
    )
    assert_allclose(counts, stats.poisson(3).ppf(gj.random.gaussian_copula(KEY, 0.6, (500, 2))))


def test_censored_survival_times():
    time, _ = gj.random.survival_times(KEY, 4.0, N, power=2)
    assert_follows(np.asarray(time), stats.weibull_min(2, scale=0.5))
    time, event = gj.random.survival_times(KEY, 2.0, N, censoring=1, follow_up=0.5)
    assert time.max() == 0.5
    assert_allclose(event.mean(), 2 / 3 * (1 - np.exp(-1.5)), atol=0.004)
