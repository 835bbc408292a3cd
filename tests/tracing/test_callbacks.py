"""Functions that call back to Python."""

import pickle
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import gee_jax as gj
from gee_jax.tracing.trace import Outline, Trace

X = np.linspace(1, 2, 12)
DATA = {"x": X, "y": np.cos(X) + 2}


@dataclass(unsafe_hash=True)
class Model:
    """All print alike and compare equal, whatever they have learnt."""

    def learn(self, slope):
        self.slope = slope
        return self

    def predict(self, x):
        return self.slope * np.asarray(x)

    __call__ = predict


def outside(function, x, **options):
    return jax.pure_callback(function, jax.ShapeDtypeStruct(x.shape, x.dtype), x, **options)


def mean_of(function):
    return gj.Equation(lambda theta, row: outside(function, row["x"]) - theta, 0.0)


def program_of(function):
    return Trace.of(function, Outline.of((X,))).program


@pytest.mark.parametrize("form", [lambda model: model, lambda model: model.predict])
@pytest.mark.parametrize("wrap", [lambda function: function, jax.checkpoint])
def test_only_the_very_same_callback_shares_a_program(form, wrap):
    def program(model):
        return program_of(wrap(lambda x: outside(form(model), x)))

    first, second = Model().learn(1.0), Model().learn(10.0)
    assert program(first) == program(first) != program(second)


def test_a_custom_derivative_is_in_the_key_beside_a_callback():
    def program(slope):
        step = jax.custom_jvp(jnp.floor)
        step.defjvp(lambda primals, tangents: (jnp.floor(*primals), slope * tangents[0]))
        return program_of(lambda x: step(x) + outside(np.sin, x))

    assert program(2.0) == program(2.0) != program(3.0)


def test_a_constant_inside_a_root_finder_is_in_the_key():
    def at(weights):
        def solve(x):
            return jax.lax.custom_root(lambda y: y - x, x, lambda *_: jax.jit(lambda: x * weights)(), lambda _, y: y)

        return Trace.of(solve, Outline.of((X,))).fingerprint

    assert at(X) != at(X + 1e-9)


def in_a_fit(function):
    return gj.fit(mean_of(function), DATA).coef.iloc[0]


def in_solve(function):
    return gj.solve(mean_of(function), gj.Clusters({"x": X.reshape(6, 2)})).coef[0]


def in_a_study(function):
    def generate(key):
        return gj.Clusters({"x": jax.random.permutation(key, X).reshape(6, 2)})

    study = gj.Study(generate, mean_of(function), {"mean": gj.Target([1.0], truth=0)}, ["sandwich/normal"], {"a": {}})
    return study.run(4, seed=1).summary().frame["bias"].iloc[0]


@pytest.mark.sampled
@pytest.mark.parametrize("estimate", [in_a_fit, in_solve, in_a_study])
def test_each_analysis_uses_its_own_callback(estimate):
    assert_allclose([estimate(Model().learn(slope).predict) for slope in (1.0, 10.0)], [1.5, 15])


def residual(theta, row):
    return row["y"] - outside(np.exp, theta)


@pytest.mark.parametrize(
    ("subject", "analyse"),
    [
        ("block 'theta'", lambda: gj.fit(gj.Equation(residual, 0.0), DATA)),
        ("block 'theta'", lambda: gj.fit(gj.Equation.from_loss(lambda *given: residual(*given) ** 2, 0.0), DATA)),
        ("block 'theta'", lambda: gj.solve(gj.Equation(residual, 0.0), gj.Clusters({"y": X[:, None]}))),
        ("the function", lambda: gj.glm("y ~ 1", DATA).transform(lambda theta: outside(np.exp, theta["mean"]))),
    ],
)
def test_a_callback_on_the_parameters_is_refused(subject, analyse):
    with pytest.raises(gj.DataError, match=f"no derivative, but {subject} passes.*custom_jvp"):
        analyse()


@pytest.mark.slow
def test_a_callback_with_its_derivative_is_fitted_and_pickled():
    exp = jax.custom_jvp(lambda x: outside(np.exp, x))
    exp.defjvp(lambda primals, tangents: (exp(*primals), exp(*primals) * tangents[0]))
    fit, y = gj.fit(gj.Equation(lambda theta, row: row["y"] - exp(theta), 0.0), DATA), DATA["y"]
    assert_allclose([fit.coef.iloc[0], fit.se("sandwich").iloc[0]], [np.log(y.mean()), y.std() / y.mean() / 12**0.5])
    assert_allclose(pickle.loads(pickle.dumps(fit)).se("jackknife"), fit.se("jackknife"))


@pytest.mark.slow
@pytest.mark.parametrize("hold", [jax.lax.stop_gradient, gj.working])
def test_a_callback_may_give_a_weight_that_is_held_constant(hold):
    weighted = gj.Equation(lambda theta, row: outside(np.exp, hold(theta)) * (row["y"] - theta), 1.0)
    assert_allclose(gj.fit(weighted, DATA).coef, DATA["y"].mean())
