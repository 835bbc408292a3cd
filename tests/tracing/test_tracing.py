"""A result follows what the user's functions read now, and a fit keeps what they read then."""

import subprocess
import sys
import types
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gee_jax as gj
from gee_jax.engine import traced_system
from gee_jax.engine.equation import System
from gee_jax.engine.traced_system import traced
from gee_jax.tracing.traced import fingerprint
from tests import samples

DATA = samples.observational()
Y = DATA["y"]
CLUSTERS = gj.Clusters({"y": Y[:, None]})
settings = types.ModuleType("settings")


def holders():
    """Ways to hold a number, each as a function that reads it and one that sets it."""
    series, floats, whole, table, many = pd.Series({"a": 0.0}), np.zeros(3), np.zeros(3, int), {}, [0.0] * 2000

    class Options:
        shift = 0.0

    return {
        "module": (lambda: settings.shift, lambda v: setattr(settings, "shift", v)),
        "class": (lambda: Options.shift, lambda v: setattr(Options, "shift", v)),
        "series": (lambda: series["a"], lambda v: series.__setitem__("a", v)),
        "array": (lambda: jnp.mean(floats), floats.fill),
        "integers": (lambda: (whole * jnp.ones(3)).mean(), whole.fill),
        "function": (lambda: table["f"](), lambda v: table.update(f=lambda: v)),
        "long list": (lambda: many[-1], lambda v: many.__setitem__(-1, v)),
    }


@pytest.mark.parametrize("kind", holders())
def test_fit_and_solve_follow_a_changed_value(kind):
    read, write = holders()[kind]
    equation = gj.Equation(lambda t, row: row["y"] + read() - t, 0)
    for shift in (1.0, 3.0):
        write(shift)
        assert_allclose([gj.fit(equation, DATA).theta, gj.solve(equation, CLUSTERS).theta], Y.mean() + shift)


def test_single_precision_follows_an_array_changed_in_place():
    shift = np.zeros(2)
    equation = gj.Equation(lambda t, row: (row["y"] + shift).mean() - t, 0)
    with jax.enable_x64(False):
        first = gj.solve(equation, CLUSTERS)
        shift[:] = 2
        assert_allclose(gj.solve(equation, CLUSTERS).theta - first.theta, 2, rtol=1e-5)


def test_every_function_of_a_system_is_followed():
    class Shifted(System):
        def blocks(self):
            options = {"adjustment": lambda t: settings.penalty, "prepare": self.prepare, "level": "cluster"}
            return {"mean": gj.Equation(self.mean, 0.0, **options)}

        def prepare(self, rows, mask):
            return {"moved": rows["y"] + settings.shift}

        def mean(self, theta, rows, mask):
            return jnp.where(mask, rows["moved"] - theta["mean"], 0).sum()

    root = gj.Equation(lambda t, row: t**2 - row["y"] ** 2, lambda theta, rows, mask: settings.shift - 2)
    for settings.shift, settings.penalty in [(1.0, 0.0), (3.0, 0.0), (3.0, 120.0)]:
        assert_allclose(gj.fit(Shifted(), DATA).coef, Y.mean() + settings.shift + settings.penalty / 120)
        assert_allclose(gj.fit(root, DATA).theta, (settings.shift - 2) * np.sqrt(np.mean(Y**2)))


def test_a_changed_custom_derivative_is_followed():
    same = jax.custom_jvp(lambda t: t)
    same.defjvp(lambda primals, tangents: (primals[0], settings.slope * tangents[0]))
    equation = gj.Equation(lambda t, row: row["y"] - same(t), 0)
    for settings.slope in (1.0, 1.25):
        assert_allclose(gj.fit(equation, DATA).bread, 120 * settings.slope)


def test_a_family_and_a_link_are_followed_and_kept():
    frame, fits = samples.visits().assign(y=lambda d: d["count"] + 1), {}
    settings.power = 3.0
    family = gj.Family(lambda mu: mu**settings.power, lambda mu: jnp.log(mu) / settings.power)
    for settings.power in (1.0, 2.0):
        fits[settings.power] = gj.glm("y ~ x + a", frame, family=family)
    for power, name in [(1, "poisson"), (2, "gamma")]:
        expected = gj.glm("y ~ x + a", frame, family=name, link="log")
        assert_allclose(fits[power].coef * power, expected.coef, rtol=1e-7)
        assert_allclose(fits[power].residuals("pearson"), expected.residuals("pearson"), rtol=1e-6)


def test_a_covariance_function_is_followed():
    def scaled(solution):
        return settings.factor * gj.covariance(solution)

    solution = gj.solve(gj.Equation(lambda t, row: row["y"] - t, 0), CLUSTERS)
    for settings.factor in (1.0, 4.0):
        assert_allclose(gj.covariance(solution, scaled), settings.factor * Y.var() / 120)


def test_a_study_follows_its_generator_model_target_and_covariance():
    def generate(key):
        return gj.Clusters({"y": settings.mean + jax.random.normal(key, (8, 1))})

    model = gj.Equation(lambda t, row: row["y"] + settings.shift - t, 0)
    target = gj.Target(lambda t: settings.scale * t)
    study = gj.Study(generate, model, {"m": target}, [(lambda s: settings.variance * jnp.eye(1), "normal")])
    vars(settings).update(mean=0.0, shift=0.0, scale=1.0, variance=1.0)
    before = study.run(8)
    vars(settings).update(mean=5.0, shift=2.0, scale=3.0, variance=4.0)
    first, second = before.replicates(), study.run(8).replicates()
    assert_allclose(second["estimate"], 3 * (first["estimate"] + 7))
    assert_allclose(second["variance"], 36)
    assert_allclose(before.replay().theta, first["estimate"][0])
    assert_allclose(study.replay().theta, first["estimate"][0] + 7)


@pytest.mark.parametrize("level", ["row", "sample"])
def test_a_fit_keeps_the_equations_that_it_solved(level):
    weights = np.array([1.0, 3.0])
    equation = gj.Equation(lambda t, r, *_: jnp.asarray(weights)[r["a"].astype(int)] * (r["y"] - t), 0, level=level)
    fit, twin = gj.fit(equation, DATA), gj.fit(equation, DATA)
    doubled, resampling = fit.transform(lambda t: weights[0] * 2 * t), gj.Bootstrap(20)
    expected = twin.se(resampling), twin.score_test("theta = 1").frame["statistic"]
    w = weights[DATA["a"].astype(int)]
    weights[:] = 7, 1
    changes = ((w * Y).sum() - w * Y) / (w.sum() - w) - fit.theta
    assert_allclose(fit.cov("jackknife"), 119 / 120 * (changes**2).sum())
    assert_allclose(fit.se(resampling), expected[0])
    assert_allclose(fit.score_test("theta = 1").frame["statistic"], expected[1])
    assert_allclose(doubled.coef, 2 * fit.coef)


def test_other_shapes_are_traced_only_while_the_function_is_unchanged():
    equation = gj.Equation(lambda t, rows, mask: rows["y"] + settings.shift - t, 0, level="sample")
    settings.shift = 0.0
    fit = gj.fit(equation, DATA)

    def generate(key, theta, clusters):
        return {"y": jax.random.normal(key, clusters.mask.shape)}

    table = fit.calibrate("theta", 200, generate=generate, methods=["sandwich/clusters"])
    assert 0 < table.frame["rejection"].iloc[0] < 0.12
    settings.shift = 1.0
    with pytest.raises(gj.DataError, match="has changed since"):
        fit.calibrate("theta", 200, generate=generate)


def test_a_new_lambda_or_a_changed_number_compiles_nothing(compilations):
    def analyse(weights, shift):
        equation = gj.Equation(lambda t, row: jax.nn.softplus(row["x"] @ weights) + shift - t, 0)
        gj.fit(equation, DATA).summary()
        gj.solve(equation, gj.Clusters({"x": DATA["x"][:, None]}))
        generate = lambda key: gj.Clusters({"x": jax.random.normal(key, (8, 1, 3)) + shift})  # noqa: E731
        gj.Study(generate, equation, {"m": gj.Target(lambda t: shift * t)}).run(8)

    analyse(np.ones(3), 0.5)
    compilations.clear()
    analyse(np.arange(3.0), 0.7)
    assert not compilations


PROGRAM = """
import gee_jax as gj, jax, jax.numpy as jnp, numpy as np
from gee_jax.engine.traced_system import traced
from gee_jax.tracing.traced import fingerprint

def fingerprint_at(corner):
    matrix = np.array([[2, 1], [1, corner]])

    def fn(t, row):
        looped = jax.lax.fori_loop(0, 3, lambda _, x: jax.lax.cond(x[0] > 0, jnp.sin, jax.nn.relu, x), t)
        return jnp.linalg.solve(matrix, looped) - row["y"] * jax.random.gamma(jax.random.key(0), 2.0)

    model = gj.models.Joint({"own": gj.Equation(fn, [1, 1]), "glm": gj.models.GLM(gj.Family(lambda mu: mu**1.5))})
    clusters = gj.Clusters({"y": np.ones((4, 1)), "x": np.ones((4, 1, 1))})
    return fingerprint(traced(model, {"own": clusters, "glm": clusters}, False))
"""


def test_a_fingerprint_is_the_same_in_another_process_and_tells_values_apart():
    exec(PROGRAM, here := {})
    command = [sys.executable, "-c", PROGRAM + "print(fingerprint_at(3.0))"]
    elsewhere = subprocess.run(command, check=True, capture_output=True, text=True).stdout.strip()
    assert here["fingerprint_at"](3.0) == elsewhere != here["fingerprint_at"](3.0 + 1e-12)
    powers = [gj.models.GLM(gj.Family(lambda mu, power=power: mu**power)) for power in (1.5, 1.6)]
    assert len({fingerprint(traced(model, samples.counts(), False)) for model in powers}) == 2


def test_a_worker_that_computes_something_else_refuses():
    class Elsewhere(ThreadPoolExecutor):
        def submit(self, *task):
            settings.mean = 1.0
            return super().submit(*task)

    def generate(key):
        return gj.Clusters({"y": sys.modules[__name__].settings.mean + jax.random.normal(key, (8, 1))})

    settings.mean = 0.0
    study = gj.Study(generate, gj.Equation(lambda t, row: row["y"] - t, 0), {"m": gj.Target([1])})
    with Elsewhere(1) as worker, pytest.raises(gj.DataError, match="On a worker"):
        study.run(8, executor=worker)


def test_a_repeated_fit_traces_only_the_users_function_until_its_shape_changes(monkeypatch):
    data, settings, whole_traces = {"y": np.arange(9.0)}, {"shift": 0.0, "width": ()}, []
    equation = gj.Equation(lambda theta, row: jnp.full(settings["width"], row["y"] + settings["shift"] - theta), 0.0)
    assert gj.fit(equation, data).coef.iloc[0] == pytest.approx(4)
    everything = traced_system.call_everything
    monkeypatch.setattr(traced_system, "call_everything", lambda *a: whole_traces.append(a) or everything(*a))
    settings["shift"] = 2.0
    assert gj.fit(equation, data).coef.iloc[0] == pytest.approx(6) and not whole_traces
    settings["width"] = (3,)
    with pytest.raises(gj.DataError, match="shape"):
        gj.fit(equation, data)
