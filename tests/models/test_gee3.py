import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gee_jax as gj
from tests import samples

FRAME = samples.visits(clusters=60)
OPTIONS = {"cluster": "id", "time": "t"}


def equations(theta, frame, rho, at=None):
    """Yan and Fine's equation 6 for Poisson counts, with the working factors taken at `at`."""
    at, total = theta if at is None else at, np.zeros(len(theta))
    for _, rows in frame.groupby("id"):
        x, z, y, t = samples.design(rows), samples.design(rows)[:, :2], rows["count"].to_numpy(), rows["t"].to_numpy()
        mu, phi, held_mu, held_phi = (np.exp(v) for own in (theta, at) for v in (x @ own[:3], z @ own[3:5]))
        corr, e = np.eye(len(y)), (y - mu) / np.sqrt(mu * phi)
        for j, k in itertools.combinations(range(len(y)), 2):
            corr[j, k] = corr[k, j] = rho(at[5:], t[k] - t[j])
            slope = [rho(at[5:] + 1e-20j * unit, t[k] - t[j]).imag / 1e-20 for unit in np.eye(len(at) - 5)]
            total[5:] += np.array(slope) * (e[j] * e[k] - rho(theta[5:], t[k] - t[j]))
        sd = np.sqrt(held_mu * held_phi)
        total[:3] += (held_mu[:, None] * x).T @ np.linalg.solve(np.outer(sd, sd) * corr, y - mu)
        total[3:5] += z.T @ ((y - mu) ** 2 / mu - phi) / 2
    return total


@pytest.mark.parametrize(
    ("corr", "rho"),
    [
        ("~ I(t_2 - t_1)", lambda alpha, gap: np.tanh((alpha[0] + alpha[1] * gap) / 2)),
        ("ar1", lambda alpha, gap: np.tanh(alpha[0] / 2) ** gap),
    ],
)
def test_root_and_triangular_bread_equal_the_dense_equations(corr, rho):
    shuffled = FRAME.sample(frac=1, random_state=0)
    fit = gj.gee3("count ~ x + a", shuffled, family="poisson", scale="~ x", corr=corr, **OPTIONS)
    theta = fit.coef.to_numpy()
    assert_allclose(equations(theta, FRAME, rho), 0, atol=1e-7)
    steps = 1e-6 * np.eye(len(theta))
    slopes = [(equations(theta - h, FRAME, rho, theta) - equations(theta + h, FRAME, rho, theta)) / 2e-6 for h in steps]
    assert_allclose(fit.bread, np.transpose(slopes), atol=1e-5)
    assert "\nscale\n  scale.Intercept" in str(fit.summary())


def kinship():
    pairs = FRAME.merge(FRAME, on="id", suffixes=("_1", "_2")).query("t_1 < t_2")[["id", "t_1", "t_2"]]
    return pairs.assign(gap=pairs["t_2"] - pairs["t_1"])


def test_pairs_table_in_either_order_equals_the_formula():
    swapped = kinship().rename(columns={"t_1": "t_2", "t_2": "t_1"}).sample(frac=1, random_state=1)
    options = {"family": "poisson", "scale": "~ x", **OPTIONS}
    from_table = gj.gee3("count ~ x + a", FRAME, corr="~ gap", pairs=swapped, **options)
    assert_allclose(from_table.coef, gj.gee3("count ~ x + a", FRAME, corr="~ I(t_2 - t_1)", **options).coef)


@pytest.mark.parametrize(
    ("pairs", "message"),
    [
        (kinship().iloc[1:], r"missing 1 pair \(1 and 2 in cluster 0\)"),
        (pd.concat([kinship(), kinship().iloc[:1]]), "doubled 1 pair"),
        (kinship().drop(columns="t_1"), "lacks 't_1'"),
    ],
)
def test_faulty_pairs_tables(pairs, message):
    with pytest.raises(gj.DataError, match=message):
        gj.gee3("y ~ x", FRAME, corr="~ gap", pairs=pairs, **OPTIONS)


def test_impossible_fitted_scale_and_correlation():
    steep = FRAME.assign(y=FRAME["y"] * np.exp(-3 * FRAME["t"]))
    with pytest.raises(gj.DataError, match="scale falls to zero"):
        gj.gee3("y ~ 1", steep, scale="~ t", scale_link="identity", corr="independence", **OPTIONS)
    with pytest.raises(gj.DataError, match="not positive definite"):
        gj.gee3("y ~ 1", FRAME.assign(y=FRAME["y"] + 9 * FRAME["a"]), scale=1, corr_link="identity", **OPTIONS)


@pytest.mark.slow
def test_sandwich_errors_of_scale_and_correlation_match_the_real_spread():
    """With binary responses the scale depends strongly on the mean, so wrong off-diagonal blocks would show."""

    def generate(key):
        for_x, for_y = gj.random.split(key)
        x = jax.random.uniform(for_x, (300, 1), minval=-1) * jnp.ones((1, 3))
        y = gj.random.correlated_binary(for_y, jax.nn.sigmoid(0.8 + x), 0.3)
        return gj.Clusters({"y": y, "x": jnp.stack([jnp.ones_like(x), x], axis=-1)})

    targets = {"scale": gj.Target([0, 0, 1, 0]), "corr": gj.Target([0, 0, 0, 1], 2 * np.arctanh(0.3))}
    frame = gj.Study(generate, gj.models.GEE3("binomial"), targets, ["sandwich/normal"]).run(1000).summary().frame
    assert not frame["failed"].any()
    assert_allclose(np.sqrt(frame["mean_variance"]), frame["empirical_sd"], rtol=0.1)
