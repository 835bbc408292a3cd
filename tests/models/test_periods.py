import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import least_squares

import gee_jax as gj
from gee_jax.engine.clusters import Rows
from gee_jax.models.correlations.periods import Cohort, Decay
from tests import samples


def wedge(seed=0, decay=0.6):
    """An open cohort, in periods that are unevenly spaced."""
    rng, (site, period, subject) = np.random.default_rng(seed), np.indices((12, 4, 5)).reshape(3, -1)
    shared = rng.multivariate_normal(np.zeros(4), decay ** np.abs(np.subtract.outer(range(4), range(4))), 12)
    y = 0.6 * shared[site, period] + 0.5 * rng.normal(size=(12, 5))[site, subject] + rng.normal(size=240)
    frame = pd.DataFrame({"site": site, "week": np.array([0, 2, 5, 9])[period], "subject": subject, "y": y})
    frame = frame.assign(a=1 * (period > site % 3), x=rng.normal(size=240))
    return frame[rng.random(240) < 0.85].sample(frac=1, random_state=0).reset_index(drop=True)


FRAME = wedge()
DECAY = {"cluster": "site", "corr": "decay", "subcluster": "week"}
COHORT = DECAY | {"corr": "cohort", "subject": "subject"}


def same(name, frame=FRAME):
    return np.equal.outer(*[frame[name].to_numpy()] * 2)


def assert_is_gls(fit, corr, frame=FRAME):
    x = samples.design(frame)
    weights = x.T @ np.linalg.inv(np.where(np.eye(len(x)), 1, same("site", frame) * corr))
    assert_allclose(fit.coef, np.linalg.solve(weights @ x, weights @ frame["y"]), rtol=1e-5)


@pytest.mark.sampled
@pytest.mark.parametrize(("seed", "decay", "bound"), [(0, 0.6, None), (3, 1, 1), (1, -0.9, 0)])
def test_decay_is_least_squares_within_its_bounds(seed, decay, bound):
    fit = gj.gee("y ~ x + a", frame := wedge(seed, decay), **DECAY)
    e, pairs = fit.residuals().to_numpy(), np.triu(same("site", frame), 1)
    gap, products = np.abs(np.subtract.outer(*[frame["week"].to_numpy()] * 2)), np.outer(e, e) / (e @ e / (len(e) - 3))
    tight = {"bounds": (0, 1), "xtol": 1e-14, "ftol": 1e-14, "gtol": 1e-14}
    expected = least_squares(lambda each: (products - each[0] * each[1] ** gap)[pairs], [0.1, 0.7], **tight).x
    assert_allclose(fit.theta["corr"], expected, atol=1e-3 if bound == 0 else 1e-6)
    assert (fit.theta["corr"][1] == bound) == (bound is not None) == ("its bound" in fit.summary().notes[0])
    assert_is_gls(fit, fit.theta["corr"][0] * fit.theta["corr"][1] ** gap, frame)


@pytest.mark.slow
def test_a_cohort_equals_its_dense_definition():
    fit = gj.gee("y ~ x + a", FRAME, **COHORT)
    e, kinds = fit.residuals().to_numpy(), [same("week"), same("subject"), ~same("week") & ~same("subject")]
    for alpha, kind in zip(fit.theta["corr"], kinds, strict=True):
        pairs = np.triu(same("site") & kind, 1)
        assert_allclose(alpha, e @ pairs @ e / (e @ e / (len(e) - 3) * (pairs.sum() - 3)), rtol=1e-6)
    assert_is_gls(fit, np.select(kinds, fit.theta["corr"]))
    block = gj.fit(
        gj.Regression("y ~ x + a", corr="cohort", subcluster="week", subject="subject"), FRAME, cluster="site"
    )
    assert_allclose(pickle.loads(pickle.dumps(block)).se("cr2"), fit.se("cr2"), rtol=1e-6)


@pytest.mark.sampled
@pytest.mark.parametrize("corr", [Cohort(most=4), Decay()])
def test_the_inverse_exists_just_where_the_matrix_is_positive_definite(corr):
    rng, mask = np.random.default_rng(0), np.arange(9) < 8
    period, subject = np.array([7.0, 2, 7, 7, 2, 4, 4, 2, 7]), np.array([1.0, 1, 2, 3, 2, 1, 2, 4, 1])
    rows = Rows(corr.prepare(Rows({"subcluster": jnp.asarray(period), "subject": jnp.asarray(subject)}), mask))
    e, gap = rng.normal(size=9) * mask, np.abs(np.subtract.outer(period, period))
    alphas = rng.uniform(*((-0.4, 1.1) if isinstance(corr, Cohort) else ([0, 0, 1], [1.2, 1, 1])), (300, 3))
    for alpha, found in zip(
        alphas, jax.jit(jax.vmap(lambda each: corr.solve(each, rows, mask, e)))(alphas), strict=True
    ):
        cohort = np.select([gap == 0, np.equal.outer(subject, subject)], alpha[:2], alpha[2])
        matrix = np.where(np.eye(9), 1, cohort if isinstance(corr, Cohort) else alpha[0] * alpha[1] ** gap)[:8, :8]
        expected = np.linalg.solve(matrix, e[:8]) if np.linalg.eigvalsh(matrix)[0] > 0 else np.full(8, np.nan)
        assert_allclose(np.asarray(found)[:8], expected, rtol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "drawn", "expected"),
    [
        (DECAY, {"decay": 0.5}, [0.1, 0.5]),
        (COHORT, {"autocorrelation": 0.5, "subject_correlation": 0.4}, [0.1, 0.4, 0.05]),
    ],
)
def test_thirty_clusters_of_twenty_thousand_fit(options, drawn, expected):
    columns = gj.generators.stepped_wedge(jax.random.key(0), 30, 5, 4000, correlation=0.1, **drawn).columns
    frame = {"site": np.arange(600_000) // 20_000, "week": columns["period"].ravel(), "y": np.ravel(columns["y"])}
    icc = gj.gee("y ~ C(week)", frame | {"subject": np.arange(600_000) % 4000}, **options).icc().summary("auto").frame
    assert (icc["conf_low"] < expected).all() and (icc["conf_high"] > expected).all()
    assert (icc["std_error"] < 0.5 * np.array(expected)).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "mean"), [("gaussian", lambda eta: eta), ("binomial", jax.nn.sigmoid), ("poisson", np.exp)]
)
def test_the_generator_has_its_means_and_correlations(family, mean):
    def draw(key):
        options = {"correlation": 0.2, "decay": 0.6, "subject_correlation": 0.45}
        return gj.generators.stepped_wedge(key, 2, 3, 2, family, -0.3, 0.5, 0.1, **options).columns["y"][0]

    y = np.asarray(jax.jit(jax.vmap(draw))(jax.random.split(jax.random.key(0), 60_000)))
    assert_allclose(y.mean(0)[::2], mean(np.array([-0.3, 0.3, 0.4])), atol=0.02)
    assert_allclose(np.corrcoef(y.T)[0, 1:], [0.2, 0.45, 0.12, 0.402, 0.072], atol=0.02)


@pytest.mark.slow
def test_a_flat_objective_that_stalls_newton_steps_is_descended():
    rng, (site, week, _) = np.random.default_rng(140), np.indices((12, 5, 10)).reshape(3, -1)
    frame = pd.DataFrame({"site": site, "week": week, "y": rng.normal(size=600) + 0.15 * rng.normal(size=12)[site]})
    with pytest.raises(gj.ConvergenceError):
        gj.gee("y ~ 1", frame, **DECAY, max_steps=99)  # which allows Newton steps alone
    fit = gj.gee("y ~ 1", frame, **DECAY)
    e, pairs = fit.residuals().to_numpy(), np.triu(same("site", frame), 1)
    gap, products = np.abs(np.subtract.outer(*[frame["week"].to_numpy()] * 2))[pairs], np.outer(e, e)[pairs]
    found = fit.theta["corr"][1]
    gains = [
        (products @ rho**gap) ** 2 / (rho ** (2 * gap)).sum()
        for rho in np.clip(found + np.array([0, -1e-3, 1e-3]), 0, 1)
    ]
    assert gains[0] == max(gains)


@pytest.mark.parametrize(
    ("frame", "options", "message"),
    [
        (FRAME, {"corr": "ar1", "time": "week", "cluster": "site"}, "tied times.*'nested', 'decay' or 'cohort'"),
        (FRAME, DECAY | {"subject": "subject"}, "only to corr='cohort'"),
        (FRAME, COHORT | {"subject": None}, "needs subject="),
        (FRAME.assign(subject=FRAME["subject"] // 2), COHORT, "several rows in one period"),
        (FRAME.assign(week=FRAME["site"]), DECAY, "no decay can be estimated"),
        (FRAME.assign(week="w" + FRAME["week"].astype(str)), DECAY, "is text"),
    ],
)
def test_what_cannot_work_is_explained(frame, options, message):
    with pytest.raises(gj.DataError, match=message):
        gj.gee("y ~ x + a", frame, **options)
