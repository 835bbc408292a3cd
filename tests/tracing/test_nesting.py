"""Checks and repairs reach an operation however it is wrapped."""

import gc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.extend.core import Primitive
from numpy.testing import assert_allclose

import gee_jax as gj
from gee_jax.tracing import dependence, jaxprs, operations, trace
from gee_jax.tracing.dependence import reads_first_argument, usable_as_arrays
from gee_jax.tracing.marks import nan_if, undrawn_as, watched
from gee_jax.tracing.stages import translation
from gee_jax.tracing.trace import Outline, Trace
from gee_jax.tracing.traced import recorded, rewritten, to_trace

TABLE = np.array([10.0, 20.0, 30.0])


def with_jvp(function):
    wrapped = jax.custom_jvp(function)
    wrapped.defjvp(lambda primals, tangents: jax.jvp(function, primals, tangents))
    return wrapped


def with_vjp(function):
    wrapped = jax.custom_vjp(function)
    wrapped.defvjp(lambda x: jax.vjp(function, x), lambda pull_back, slope: pull_back(slope))
    return wrapped


def in_a_root(function):
    return lambda x: lax.custom_root(lambda y: y - function(x), 0.0, lambda *_: function(x), lambda g, y: y / g(1.0))


def in_a_linear_solve(function):
    return lambda x: lax.custom_linear_solve(
        lambda y: y / function(x), 1.0, lambda _, b: b * function(x), symmetric=True
    )


WRAPPERS = {
    "jit": jax.jit,
    "checkpoint": jax.checkpoint,
    "custom_jvp": with_jvp,
    "custom_vjp": with_vjp,
    "scan": lambda function: lambda x: lax.map(function, x[None])[0],
    "cond": lambda function: lambda x: lax.cond(x < 99, function, jnp.exp, x),
    "custom_root": in_a_root,
    "custom_linear_solve": in_a_linear_solve,
    "several": lambda function: jax.checkpoint(with_jvp(jax.jit(jax.checkpoint(function)))),
}


def trace_of(function, *arguments):
    return Trace.of(function, Outline.of(arguments))


@pytest.mark.parametrize("name", WRAPPERS)
def test_a_probe_reaches_a_wrapped_read_and_its_derivative(name):
    function = WRAPPERS[name](lambda x: x * jnp.asarray(TABLE)[x.astype(int)])
    probed = rewritten(trace_of(function, np.array(2.0)), operations.READS)
    both = jax.jit(lambda x: (probed(x), *jax.value_and_grad(probed)(x)))
    assert_allclose(both(2.0), [60, 60, 30])
    assert_allclose(both(3.0)[:2], [3 * 61, 3 * 61])  # the probe reads twice the nearest entry, and one more


def test_a_probe_leaves_a_sound_product_of_integers_in_a_scatter():
    probed = rewritten(trace_of(lambda k: k.at[k[:1]].multiply(k[2]), np.arange(1, 4)), operations.INTEGERS)
    assert jax.jit(lambda k: probed(k))(np.arange(1, 4)).tolist() == [1, 6, 3]


@pytest.mark.parametrize("name", ["jit", "checkpoint", "scan", "cond"])
def test_a_wrapped_power_of_zero_has_its_derivative(name):
    function = WRAPPERS[name](lambda x: (0.0 * x) ** x + x**2)
    assert jax.jit(jax.grad(trace_of(function, np.array(0.5)).rewritten(operations.repairs("it"))))(0.5) == 1


@pytest.mark.parametrize("name", WRAPPERS)
def test_a_wrapped_sampler_is_watched(name):
    function = WRAPPERS[name](lambda x: nan_if("negative", jnp.log(x)))
    traced = recorded(to_trace(lambda x: function(x) > 0), lambda each: each(np.array(1.0)))
    doubts, repaired = jax.jit(lambda x: (watched(traced, x)[1], rewritten(traced, undrawn_as(1.0))(x)))(np.array(-1.0))
    assert doubts["negative"] and repaired


@pytest.mark.parametrize("wrap", [jax.jit, jax.checkpoint])
def test_what_a_wrapped_generator_does_with_its_key_and_its_parameters(wrap):
    def generate(key, shift, lag):
        return wrap(lambda key: shift + 2**-lag * jax.random.normal(key))(key)

    parameters = {"shift": 0.5, "lag": 2}
    assert usable_as_arrays(generate, parameters, jax.tree.map(np.asarray, parameters)) == ["shift"]
    assert reads_first_argument(trace_of(wrap(lambda first, second: first + 1), TABLE, TABLE))
    assert not reads_first_argument(trace_of(wrap(lambda first, second: second + 1), TABLE, TABLE))


@pytest.mark.sampled
@pytest.mark.parametrize("name", ["checkpoint", "custom_jvp", "custom_vjp"])
def test_a_fit_warns_of_a_wrapped_index_in_a_loss(name):
    curve = WRAPPERS[name](lambda pair: pair[0] * jnp.asarray(TABLE)[pair[1].astype(int)])
    loss = gj.Equation.from_loss(lambda theta, row: (row["y"] - curve(jnp.stack([theta, row["g"]]))) ** 2, 1.0)
    with pytest.warns(UserWarning, match="out of range"):
        gj.fit(loss, {"y": np.arange(6.0), "g": np.tile([1.0, 2, 3], 2)})


def test_every_primitive_that_is_looked_for_by_name_exists():
    """One that JAX renames would otherwise just never be found."""
    import equinox.internal  # noqa: F401  (defines some)

    closures = [
        each.__closure__ or () for each in vars(operations).values() if getattr(each, "__name__", "") == "<lambda>"
    ]
    kinds = [
        name for cells in closures for cell in cells if type(cell.cell_contents) is tuple for name in cell.cell_contents
    ]
    named = {*kinds, *jaxprs.CALLS, *trace._ARITHMETIC, *dependence._ROUNDING, *dependence._INCIDENTAL}
    named |= {*translation._READINGS}
    existing = {each.name for each in gc.get_objects() if issubclass(type(each), Primitive)}
    in_other_versions = {"log2", "eval_jaxpr"} if "closed_call" in existing else {"closed_call"}
    assert "while" in kinds and named - existing <= in_other_versions


def test_a_custom_derivative_holds_its_rule_under_a_known_name():
    found = [jax.make_jaxpr(wrap(jnp.sin))(1.0).eqns[0].params for wrap in (with_jvp, with_vjp)]
    assert all(name in params for name, params in zip(jaxprs.DERIVATIVE_RULES, found, strict=True))
