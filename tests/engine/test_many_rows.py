"""The shortcuts that only a problem of many rows takes, each against plain NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit

import gee_jax as gj
from gee_jax.checks.resolution import Resolution
from gee_jax.engine import data_problem, packing, shards, solution
from gee_jax.engine.chunks import cross_products
from gee_jax.engine.problem import HostLinearization
from gee_jax.models import mean
from gee_jax.results.fit import estimates_of
from gee_jax.solver.host import point_on_host


@pytest.fixture
def as_if_large(monkeypatch):
    """Chunks of seven clusters or fewer, so that the last overlaps the one before."""
    for module in (data_problem, shards):
        monkeypatch.setattr(module, "SINGLE_PASS_WORK", 0)
    monkeypatch.setattr(data_problem, "chunk_length", lambda _: 7)
    monkeypatch.setattr(solution, "MOST_STORED", 0)


def test_a_stack_in_chunks_has_the_sandwich_of_its_formula(as_if_large):
    rng = np.random.default_rng(0)
    x = np.column_stack([np.ones(600), rng.normal(size=(600, 5))])
    a, y, w, kept = 1.0 * (rng.random(600) < expit(x[:, 1])), rng.normal(size=600), rng.random(600), x[:, 2] < 1
    cluster = np.unique(rng.integers(250, size=600), return_inverse=True)[1]
    frame = pd.DataFrame(x[:, 1:], columns=list("bcdef")).assign(a=np.where(kept, a, np.nan), y=y, w=w, id=cluster)
    propensity = gj.Regression("a ~ b + c + d + e + f", family="binomial", weights="w", where="c < 1")
    system = gj.stack(ps=propensity, mean=gj.Equation(lambda theta, row: row["y"] / row["ps"] - theta["mean"], 0.0))
    fit = gj.fit(system, frame, cluster="id")
    assert [block.is_combination for block in estimates_of(fit).data_problem.blocks] == [True, False]

    coef = fit.coef.to_numpy()
    p = expit(x @ coef[:6])
    rows = np.column_stack([x * (kept * w * (a - p))[:, None], y / p - coef[6]])
    scores = pd.DataFrame(rows).groupby(cluster).sum().to_numpy()
    bread = np.zeros((7, 7))
    bread[:6, :6], bread[6] = (x.T * kept * w * p * (1 - p)) @ x, [*(y * (1 - p) / p) @ x, 600]
    influences = np.linalg.solve(bread, scores.T)
    assert_allclose(influences.sum(1), 0, atol=1e-8)
    assert_allclose(fit.cov(), influences @ influences.T, rtol=1e-9)


def test_a_correlated_regression_in_chunks_has_the_exact_derivative_of_the_whole(request):
    rng = np.random.default_rng(1)
    x = np.concatenate([np.ones((45, 3, 1), int), rng.integers(2, size=(45, 3, 4))], axis=2)
    data = gj.Clusters({"x": x, "y": rng.poisson(2, (45, 3)) + rng.poisson(1, (45, 1))}, rng.random((45, 3)) < 0.7)
    problem, start = data_problem.DataProblem.bind(gj.models.GEE("poisson", corr="exchangeable"), data, True)
    start = start + 0.1
    whole = jax.jit(lambda: problem.linearize(start))()
    request.getfixturevalue("as_if_large")
    cut, total = jax.jit(lambda: (problem.linearize(start), problem.total(start)))()
    assert whole.omegas is not None and cut.omegas is None
    for found, wanted in [(cut.bread, whole.bread), (cut.scores, whole.scores), (total, whole.scores.sum(0))]:
        assert_allclose(found, wanted, rtol=1e-10, atol=1e-12)


@pytest.mark.parametrize("order", "CF")
def test_cross_products_in_pieces_count_every_row_once(order):
    left = np.asarray(np.random.default_rng(2).integers(-9, 9, (20_011, 31)), float, order)
    right = left[:, 1:] + 1
    assert_array_equal(cross_products(left, right), np.einsum("ka,kb->ab", left, right))


def test_least_squares_in_chunks(monkeypatch):
    monkeypatch.setattr(mean, "_LARGEST_COPY", 0)
    monkeypatch.setattr(mean, "chunk_length", lambda _: 1)
    rng = np.random.default_rng(3)
    x, y, root = rng.normal(size=(103, 5)), rng.normal(size=103), rng.random(103)
    found = jax.jit(mean.least_squares)(jnp.asarray(x), y, root**2)
    assert_allclose(found, np.linalg.lstsq(x * root[:, None], y * root)[0], rtol=1e-10)


@pytest.mark.parametrize(("gap", "unit"), [(1, 1), (1e-9, 1), (1, 1e-170), (1, 1e170)])
def test_the_spread_of_many_scores_survives_cancellation_and_extreme_units(gap, unit):
    first, second = np.random.default_rng(4).normal(size=(2, 20_000))
    scores = np.column_stack([first, unit * (first + gap * second)])
    linear = HostLinearization(scores, np.array([[1, 0], [unit, unit]], float))
    assert_allclose(point_on_host(np.zeros(2), linear).spread, np.linalg.norm([first, gap * second], axis=1), rtol=1e-6)
    with np.errstate(all="ignore"):
        assert Resolution.at(np.zeros(2), linear).is_precise(np.eye(2)) == (gap == unit == 1)


def test_a_plain_sandwich_that_cancels_keeps_its_digits(as_if_large):
    y, noise = np.random.default_rng(5).normal(size=(2, 500))

    def means(theta, row):
        return jnp.array([row["y"] - theta[0], row["z"] - theta[0] - theta[1]])

    fit = gj.fit(gj.Equation(means, np.zeros(2)), {"y": y, "z": y + 1e-7 * noise})
    assert_allclose(fit.se(), np.array([y.std(), 1e-7 * noise.std()]) / 500**0.5, rtol=1e-6)


def test_packing_in_several_tasks_keeps_every_row(monkeypatch):
    monkeypatch.setattr(packing, "_CELLS_IN_A_TASK", 50)
    cluster = np.concatenate([np.arange(300) // 3, np.random.default_rng(6).permutation(100) // 2 + 100])
    plan, x = packing.plan_packing(cluster), np.asfortranarray(np.arange(1200.0).reshape(400, 3))
    for group, rows in zip(plan.pack({"x": x}).groups, plan.rows, strict=True):
        assert_array_equal(group.columns["x"], x[rows])
