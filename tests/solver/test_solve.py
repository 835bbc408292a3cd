import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import logit

import gee_jax as gj
from gee_jax.engine.linalg import invert
from gee_jax.engine.packing import plan_packing
from tests import samples

MODEL = gj.models.GEE("poisson", corr="exchangeable")
DATA = samples.observational()


@pytest.mark.slow
def test_vmap_equals_a_loop_and_a_failure_spoils_no_other():
    sets = [samples.counts(seed) for seed in range(3)]
    sets[1] = gj.Clusters({**sets[1].columns, "y": sets[1].columns["y"] * 0}, sets[1].mask)

    def analyse(clusters):
        solution = gj.solve(MODEL, clusters)
        return solution.converged, solution.coef, gj.covariance(solution, "kc"), gj.degrees_of_freedom(solution, [0, 1])

    together = jax.jit(jax.vmap(analyse))(jax.tree.map(lambda *arrays: np.stack(arrays), *sets))
    assert list(together[0]) == [True, False, True]
    assert all(np.isnan(result[1]).all() for result in together[1:])
    for number in (0, 2):
        for batched, alone in zip(together, analyse(sets[number]), strict=True):
            assert_allclose(batched[number], alone, rtol=1e-8)


@pytest.mark.slow
def test_gradient_of_estimate_and_variance_equals_finite_differences():
    clusters = samples.counts()

    def result(shift):
        columns = {**clusters.columns, "offset": shift * clusters.columns["x"][..., 1] ** 2}
        solution = gj.solve(MODEL, gj.Clusters(columns, clusters.mask))
        return solution.coef[1] + 10 * gj.covariance(solution, "kc")[1, 1]

    both = jax.jit(jax.value_and_grad(result))
    assert_allclose(both(0.1)[1], (both(0.1 + 1e-5)[0] - both(0.1 - 1e-5)[0]) / 2e-5, rtol=1e-6)


def test_gradient_with_respect_to_a_closed_over_value():
    clusters = gj.Clusters({"y": DATA["y"][:, None]})

    def estimate(power):
        return gj.solve(gj.Equation(lambda t, row: jnp.abs(row["y"]) ** power - t, 1.0), clusters).theta

    assert_allclose(jax.grad(estimate)(2.0), np.mean(DATA["y"] ** 2 * np.log(np.abs(DATA["y"]))))


def logistic(theta, row):
    return (row["a"] - jax.nn.sigmoid(row["x"] @ theta)) * row["x"]


@pytest.mark.parametrize("start", [-15.0, 25.0])
def test_damping_recovers_from_a_flat_start(start):
    fit = gj.fit(gj.Equation(logistic, [start]), {"a": DATA["a"], "x": DATA["x"][:, :1]})
    assert_allclose(fit.theta, logit(DATA["a"].mean()))


def test_a_chain_whose_first_full_step_leaves_the_domain():
    def moments(t, row):
        return jnp.array([row["y"] - t[0], (row["y"] - t[0]) ** 2 - t[1], jnp.log(t[1]) - t[2], t[1] - t[3] * t[0]])

    y = 1e4 + 100 * DATA["y"]
    fit = gj.fit(gj.Equation(moments, [0, 1, 0, 0]), {"y": y})  # the bread is singular at this start, too
    assert_allclose(fit.theta, [y.mean(), y.var(), np.log(y.var()), y.var() / y.mean()])


def test_convergence_is_scale_free():
    scale = np.array([1, 1e-6, 1e9])
    plain, scaled = (gj.fit(gj.Equation(logistic, np.zeros(3)), {**DATA, "x": DATA["x"] * s}) for s in (1, scale))
    assert_allclose(scaled.coef * scale, plain.coef, rtol=1e-9)
    assert_allclose(scaled.se("kc") * scale, plain.se("kc"), rtol=1e-9)


def test_a_loss_ends_at_its_minimum_and_never_at_a_maximum():
    data = {"x": DATA["x"][:, 1], "y": 3 * np.exp(0.7 * DATA["x"][:, 1]) + 0.1 * DATA["x"][:, 2]}
    curve = gj.Equation.from_loss(lambda t, row: (row["y"] - t[0] * jnp.exp(t[1] * row["x"])) ** 2, [1, 0])
    assert_allclose(gj.fit(curve, data).theta, [3, 0.7], atol=0.02)
    with pytest.raises(gj.ConvergenceError, match="maximum"):
        gj.fit(gj.Equation.from_loss(lambda t, row: -((row["y"] - t) ** 2), 0), data)


def with_gap(values):
    return np.where(np.isin(np.arange(len(values)), [7, 9]), np.nan, values)


@pytest.mark.parametrize(
    ("equation", "changes", "message"),
    [
        (gj.Equation(lambda t, r: t["b"] ** 2 + r["y"] ** 2, 1.0), {}, "no root"),
        (gj.Equation(lambda t, r: logistic(t["b"], r), np.zeros(3)), {"a": DATA["x"][:, 1] > 0}, r"b\[1\].*separation"),
        (gj.Equation(lambda t, r: (r["y"] - t["b"].sum()) * jnp.ones(2), [0, 0]), {}, "singular.*redundant"),
        (gj.Equation(lambda t, r: r["y"] - t["b"], 0), {"y": with_gap(DATA["y"])}, "not finite.*rows 7, 9"),
        (gj.Equation(lambda t, r: jnp.sign(r["y"] - t["b"]) + 2, 0), {}, "step function.*both signs"),
        (gj.Equation(lambda t, r: r["y"] - t["b"][0], [0, 0]), {}, r"shape \(\).*shape \(2,\)"),
        (gj.Equation(lambda t, r: t["b"] if r["y"] > 0 else 0.0, 0), {}, "jnp.where"),
        (gj.Equation(lambda t, r: np.exp(t["b"]) - r["y"], 0), {}, "jax.numpy"),
        (gj.Equation(lambda t, r: r["yy"] - t["b"], 0), {}, "Did you mean 'y'"),
        (gj.Equation(lambda t, r, mask: (r["y"] - t["b"]).sum(), 0, level="cluster"), {}, "ignores its mask"),
        (
            gj.Equation(lambda t, r, mask: r["y"].mean() - t["b"] + 0 * r["y"], 0, level="sample"),
            {},
            "ignores its mask",
        ),
    ],
)
def test_each_fault_names_the_block_and_the_fix(equation, changes, message):
    with pytest.raises((gj.DataError, gj.ConvergenceError), match=f"[Bb]lock 'b'.*{message}"):
        gj.fit(gj.stack(b=equation), DATA | changes, cluster="site")


def test_step_limit():
    with pytest.raises(gj.ConvergenceError, match="max_steps"):
        gj.fit(gj.Equation(logistic, [25.0]), {"a": DATA["a"], "x": DATA["x"][:, :1]}, max_steps=1)


def test_missing_values_reach_the_equations_and_unused_columns_hold_anything():
    data = {"y": with_gap(DATA["y"]), "junk": [object()] * 120, "text": ["a"] * 120, "ragged": [[1], []] * 60}
    fit = gj.fit(gj.Equation(lambda t, row: jnp.isnan(row["y"]) - t, 0), data)
    assert_allclose(fit.theta, 2 / 120)


def test_rank_test_ignores_scaling():
    rng = np.random.default_rng(0)
    for _ in range(20):
        matrix, rows, columns = (
            rng.normal(size=(5, 5)),
            10.0 ** rng.integers(-9, 9, (5, 1)),
            10.0 ** rng.integers(-9, 9, 5),
        )
        inverse, determined = jax.jit(invert)(rows * matrix * columns)
        assert determined.all()
        assert_allclose(columns[:, None] * np.asarray(inverse) * rows.T, np.linalg.inv(matrix), rtol=1e-6)
        matrix[:, 4] = matrix[:, :4] @ rng.normal(size=4)
        assert not jax.jit(invert)(rows * matrix * columns)[1].all()


def test_one_large_cluster_does_not_pad_the_others():
    cluster = np.concatenate([np.repeat(np.arange(1000), 5), np.full(100_000, 1000)])
    packing = plan_packing(cluster)
    assert sum(mask.size for mask in packing.masks) < 1.1 * len(cluster)
    assert_allclose(packing.unpack([g.columns["c"] for g in packing.pack({"c": cluster}).groups]), cluster)
