import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import gee_jax as gj
from tests import samples

FRAME = samples.visits()
X = samples.design(FRAME)
F, L = sm.families, sm.families.links


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.DomainWarning")
@pytest.mark.parametrize(
    ("response", "family", "link", "peer"),
    [
        ("event", "binomial", None, F.Binomial()),
        ("event", "binomial", "probit", F.Binomial(L.Probit())),
        ("event", "binomial", "cloglog", F.Binomial(L.CLogLog())),
        ("count", "poisson", "sqrt", F.Poisson(L.Sqrt())),
        ("positive", "gamma", None, F.Gamma()),
        ("positive", "inverse_gaussian", "log", F.InverseGaussian(L.Log())),
        ("count", "negative_binomial(0.5)", None, F.NegativeBinomial(alpha=0.5)),
        ("count", gj.Family.tweedie(1.5), jnp.log, F.Tweedie(var_power=1.5)),
        ("event", gj.Family(lambda mu: mu * (1 - mu), jax.nn.sigmoid), None, F.Binomial()),
    ],
)
def test_glm_equals_statsmodels(response, family, link, peer):
    fit = gj.glm(f"{response} ~ x + a", FRAME, family=family, link=link, scale="estimate")
    expected = sm.GLM(FRAME[response], X, peer).fit(scale="X2", tol=1e-14, tol_criterion="params")
    assert_allclose(fit.coef, expected.params, rtol=1e-7)
    assert_allclose(np.linalg.inv(fit.bread), expected.cov_params(), rtol=1e-6)


def test_offset_trials_and_precision_weights_equal_statsmodels():
    frame = FRAME.assign(n=FRAME["count"] + 2)
    options = {"family": "binomial", "trials": "n", "precision_weights": "w", "offset": "log(w)"}
    fit = gj.glm("count ~ x + a", frame, **options)
    weights = frame["n"] * frame["w"]
    expected = sm.GLM(
        frame["count"] / frame["n"], X, F.Binomial(), offset=np.log(frame["w"]), var_weights=weights
    ).fit()
    assert_allclose(fit.coef, expected.params, rtol=1e-7)
    assert_allclose(fit.se("model"), expected.bse, rtol=1e-5)
    assert_allclose(fit.predict(frame).frame["estimate"], expected.fittedvalues, rtol=1e-7)


def test_exchangeable_gee_equals_statsmodels():
    peer = sm.GEE(FRAME["count"], X, FRAME["id"], family=F.Poisson(), cov_struct=sm.cov_struct.Exchangeable())
    expected = peer.fit(ctol=1e-12, maxiter=200)
    assert_allclose(samples.poisson_fit().coef, expected.params, rtol=1e-7)
    assert_allclose(samples.poisson_fit().se(), expected.bse, rtol=1e-7)


def by_hand(frame, shared, matrix, weights):
    """Alternates least squares with moment estimates. `shared(s, t)` names the parameter of a pair of times."""
    x, y, time, groups = (
        samples.design(frame),
        frame["y"].to_numpy(),
        frame["t"].to_numpy(),
        frame.groupby("id").indices,
    )
    beta = np.linalg.lstsq(x, y)[0]
    for _ in range(60):
        e, products = y - x @ beta, {}
        for rows in groups.values():
            for j in rows:
                for k in rows[time[rows] > time[j]]:
                    products.setdefault(shared(time[j], time[k]), []).append(e[j] * e[k])
        alpha = {key: sum(v) / ((e @ e) / (len(e) - 3) * (len(v) - 3)) for key, v in products.items() if len(v) > 3}
        left = np.zeros_like(x.T)
        for rows in groups.values():
            corr = [[1 if s == t else matrix(alpha, min(s, t), max(s, t)) for t in time[rows]] for s in time[rows]]
            left[:, rows] = x[rows].T @ np.linalg.inv(corr) * weights[rows]
        beta = np.linalg.solve(left @ x, left @ y)
    return beta


FIXED = 0.5 ** np.abs(np.subtract.outer(range(4), range(4)))


@pytest.mark.parametrize(
    ("options", "step", "shared", "matrix"),
    [
        ({"corr": "ar1"}, 1, lambda s, t: t - s, lambda a, s, t: a[1] ** (t - s)),
        ({"corr": "ar1"}, 0.5, lambda s, t: t - s, lambda a, s, t: a[1] ** (t - s)),
        ({"corr": "unstructured"}, 3, lambda s, t: (s, t), lambda a, s, t: a[s, t]),
        ({"corr": "m-dependent", "m": 2}, 1, lambda s, t: t - s, lambda a, s, t: a[t - s] if t - s <= 2 else 0),
        ({"corr": FIXED}, 1, max, lambda a, s, t: 0.5 ** (t - s)),
        ({"corr": 0.3, "scale": 2}, 1, max, lambda a, s, t: 0.3),
        ({"corr": "exchangeable", "scale": 1, "sampling_weights": "w"}, 1, lambda s, t: 0, lambda a, s, t: a[0]),
    ],
)
def test_working_correlations_follow_time_values(options, step, shared, matrix):
    frame = FRAME.assign(t=FRAME["t"] * step).sample(frac=1, random_state=0)
    weights = frame["w"].to_numpy() if "sampling_weights" in options else np.ones(len(frame))
    fit = gj.gee("y ~ x + a", frame, cluster="id", time="t", **options)
    assert_allclose(fit.coef, by_hand(frame, shared, matrix, weights), rtol=1e-8)


def test_dense_correlation_of_a_wide_cluster():
    frame = FRAME.assign(t=FRAME["t"] + 4 * (FRAME["id"] % 2), id=FRAME["id"] // 2)
    fit = gj.gee("y ~ x + a", frame, cluster="id", time="t", corr="m-dependent")
    expected = by_hand(frame, lambda s, t: t - s, lambda a, s, t: a[1] * (t - s == 1), np.ones(len(frame)))
    assert_allclose(fit.coef, expected, rtol=1e-8)


def test_the_pure_system_is_the_same_model():
    clusters = samples.counts()
    mask = clusters.mask
    frame = pd.DataFrame(
        {"id": np.nonzero(mask)[0], "x": clusters.columns["x"][mask][:, 1], "y": clusters.columns["y"][mask]}
    )
    solution = gj.solve(gj.models.GEE(family="poisson", corr="exchangeable"), clusters)
    assert_allclose(solution.coef, gj.gee("y ~ x", frame, **samples.POISSON).coef)


def test_a_misfit_far_out_on_the_logit_still_counts():
    frame = samples.visits(clusters=600)
    frame.loc[0, ["x", "event"]] = 150, 0
    frame["event"] = frame["event"].where(frame.index == 0, (frame["y"] > 0.3).astype(int))
    fit, x = gj.glm("event ~ x + a", frame, family="binomial"), samples.design(frame)
    assert x[0] @ fit.coef > 40
    assert_allclose(x.T @ (frame["event"] - 1 / (1 + np.exp(-x @ fit.coef))), 0, atol=1e-7)


def test_one_huge_cluster_among_small_ones():
    rng = np.random.default_rng(0)
    ids = np.concatenate([np.repeat(np.arange(1000), 5), np.full(100_000, 1000)])
    frame = pd.DataFrame({"id": ids, "x": rng.normal(size=len(ids)), "t": np.arange(len(ids))})
    frame["y"] = frame["x"] + np.convolve(rng.normal(size=len(ids)), 0.5 ** np.arange(40))[: len(ids)]
    fit = gj.gee("y ~ x", frame, cluster="id", time="t", corr="ar1")
    assert_allclose([fit.coef["x"], fit.theta["corr"]], [1, 0.5], atol=0.01)
    with pytest.raises(gj.DataError, match="limited to 2,000 rows"):
        gj.gee("y ~ x", frame, cluster="id", time="t", corr="m-dependent")
