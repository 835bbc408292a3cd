import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import gee_jax as gj
from tests import samples

RNG = np.random.default_rng(0)
COST, EFFECT = RNG.normal(10, 1, 50), RNG.normal(2, 0.3, 50)


def means():
    equation = gj.Equation(lambda t, r: jnp.array([r["cost"], r["effect"]]) - t, [0, 0], names=["cost", "effect"])
    return gj.fit(equation, {"cost": COST, "effect": EFFECT})


def test_printed_names_serve_in_a_transform():
    ratio = means().transform(lambda t: {"ratio": t["cost"] / t["effect"], "cost": t["cost"]})
    value = COST.mean() / EFFECT.mean()
    assert_allclose(ratio.coef, [value, COST.mean()])
    assert_allclose(ratio.se()["ratio"], (COST - value * EFFECT).std() / EFFECT.mean() / 50**0.5)
    stack, gee = samples.stack_fit(), samples.poisson_fit()
    assert_allclose(stack.transform(lambda t: t["means.treated"] - t["effect"]).coef, stack.coef["means.control"])
    assert_allclose(gee.transform(lambda t: jnp.exp(t["a"])).coef, np.exp(gee.coef["a"]))


def test_a_curve_may_hold_a_known_point():
    grid = np.arange(3.0)
    curve = means().transform(lambda t: jnp.exp(-t[1] * grid))
    expected = grid * np.exp(-EFFECT.mean() * grid) * EFFECT.std() / 50**0.5
    assert_allclose(curve.summary().frame["std_error"], expected)
    assert_allclose(curve.se("jackknife")[0:1], 0)
    for table in (curve.summary("kc"), curve.simultaneous()):
        assert list(table.frame.iloc[0][["estimate", "conf_low", "conf_high"]]) == [1, 1, 1]
        assert table.frame.iloc[1:].notna().all(axis=None)


@pytest.mark.parametrize(
    ("fn", "message"),
    [
        (lambda t: t["costs"], "Did you mean 'cost'"),
        (lambda t: t[1] / t[2], "index that is out of range"),
        (lambda t: t[np.array([0, 2])], "index that is out of range"),
        (lambda t: t[0] * 2 ** -jnp.arange(3), "negative power"),
        (lambda t: t @ jnp.ones(3), "The function failed.*fit.theta"),
        (lambda t: np.exp(t), "jax.numpy"),
        (lambda t: jnp.ones(2), "non-zero derivative"),
        (lambda t: jnp.array([t[0], t[1] > 2]), r"non-zero derivative.*'value\[1\]'"),
    ],
)
def test_a_faulty_transform_is_refused(fn, message):
    with pytest.raises(gj.DataError, match=message):
        means().transform(fn)
