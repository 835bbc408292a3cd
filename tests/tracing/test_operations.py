"""Each plain name still finds what it stands for. A new JAX may rename an operation, or write it another way."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose, assert_array_equal

from gee_jax.tracing import operations
from gee_jax.tracing.compilation import Compiled
from gee_jax.tracing.dependence import has_slope_in, may_jump, reads_first_argument, usable_as_arrays
from gee_jax.tracing.marks import holding_working_factors, nan_if, undrawn_as, watched, working
from gee_jax.tracing.trace import Outline, Trace, is_concrete
from gee_jax.tracing.traced import count, recorded, rewritten, to_trace, uses

X = np.array([0.5, -1.0, 2.0])
TABLE = np.array([10.0, 20.0, 30.0])
forward = jax.custom_jvp(jnp.floor)
forward.defjvp(lambda primals, tangents: (forward(*primals), tangents[0]))
backward = jax.custom_vjp(jnp.floor)
backward.defvjp(lambda x: (backward(x), None), lambda _, slope: (slope,))


def trace_of(function, *arguments):
    return Trace.of(function, Outline.of(arguments))


# A function that has the operation, and a near one that has not.
KINDS = {
    "WHILE_LOOP": (lambda x: lax.while_loop(lambda s: s[0] < 9, jnp.exp, x), lambda x: lax.map(jnp.exp, x)),
    "CUSTOM_VJP": (backward, forward),
    "CUSTOM_DERIVATIVE": (forward, jnp.floor),
    "HELD_CONSTANT": (working, jnp.exp),
    "SAMPLER": (lambda x: nan_if("why", x), working),
    "SELECTION": (lambda x: jnp.where(x > 0, x, 0), lambda x: jnp.where(x > 0, 1, 0)),
    "BOOLEAN_PRODUCT": (lambda x: (x > 0) @ (x > 1), lambda x: (x > 0) @ x),
    "OR": (lambda x: (x > 0) + (x > 1), lambda x: (x > 0) + x),
    "ROUGH": (jnp.sign, jnp.tanh),
    "INTEGER_XOR": (lambda x: x.astype(int) ^ 2, lambda x: (x > 0) ^ (x > 1)),
}


@pytest.mark.parametrize("name", KINDS)
def test_a_kind_is_found_however_deep_it_lies(name):
    kind, (function, other) = getattr(operations, name), KINDS[name]
    nested = trace_of(lambda x: lax.cond(x[0] == 0, jax.jit(function), jax.checkpoint(function), x), X)
    assert count({"plain": trace_of(function, X), "nested": nested}, kind) == 3
    assert not uses(trace_of(other, X), kind)


@pytest.mark.parametrize(
    ("probe", "function", "sound", "faulty"),
    [
        ("INTEGERS", lambda k: 2**k, 3, -1),
        ("INTEGERS", lambda k: k**4, 3, 10**6),
        ("INTEGERS", lambda k: k * k, 3, 10**10),
        ("HIDDEN_NANS", lambda x: x.astype(int), 1.5, np.nan),
        ("HIDDEN_NANS", lambda x: jnp.where(x, 1.0, 2.0), 1.5, np.nan),
        ("HIDDEN_NANS", lambda x: jnp.array(2.0) > x, 1.5, np.nan),
        ("HIDDEN_NANS", lambda x: x == 1, 1.5, np.nan),
        ("READS", lambda k: jnp.asarray(TABLE)[k], 2, 3),
        ("READS", lambda k: jnp.asarray(TABLE)[jnp.stack([k, k])], 2, 3),
        ("WRITES", lambda k: jnp.zeros(3).at[k].add(1.0), 2, 3),
    ],
)
def test_a_probe_changes_only_an_answer_that_is_wrong(probe, function, sound, faulty):
    trace = trace_of(function, np.asarray(sound))
    probed = rewritten(trace, getattr(operations, probe))
    assert_array_equal(probed(np.asarray(sound)), jax.jit(function)(sound))
    assert not np.array_equal(probed(np.asarray(faulty)), jax.jit(function)(faulty))


def test_stop_gradient_can_be_left_out():
    trace = trace_of(lambda x: (lax.stop_gradient(x) * x).sum(), X)
    assert_allclose(jax.grad(trace)(X), X)
    assert_allclose(jax.grad(rewritten(trace, operations.WITHOUT_STOP_GRADIENT))(X), 2 * X)


def test_a_sampler_is_watched_and_its_nan_replaced():
    def generate(x):
        return jax.jit(lambda x: nan_if("negative", jnp.log(x)))(x) > nan_if("never", 0 * x)

    traced = recorded(to_trace(generate), lambda each: each(X))
    data, doubts = watched(traced, X)
    assert list(doubts.items()) == [("negative", True), ("never", False)]
    assert data.tolist() == [False, False, True]
    assert rewritten(traced, undrawn_as(1.0))(X).tolist() == [False, True, True]


@pytest.mark.parametrize(
    ("function", "jumps"),
    [
        (lambda x, theta: x > theta, True),
        (lambda x, theta: jnp.sign(x - theta), True),
        (lambda x, theta: (x > 0) * jnp.exp(theta), False),
        (lambda x, theta: x > working(theta), False),
        (lambda x, theta: forward(x - theta), False),
    ],
)
def test_a_step_in_the_parameters_is_found(function, jumps):
    assert may_jump(Compiled(function), X, X) == jumps


def test_what_a_result_depends_on():
    shapes = (jax.ShapeDtypeStruct((3,), float),) * 3
    with holding_working_factors():
        assert has_slope_in(lambda parts: parts[0] * working(parts[1]), shapes).tolist() == [True, False, False]
    assert reads_first_argument(trace_of(lambda first, second: first + TABLE, X, X))
    assert not reads_first_argument(trace_of(lambda first, second: second + TABLE, X, X))
    assert is_concrete([X, jnp.asarray(X), 1.0]) and not jax.jit(is_concrete)([X])


def test_only_parameters_that_decide_nothing_become_arrays():
    def generate(key, size, shift, lag):
        return shift + 2**-lag * jax.random.normal(key, (size,))

    parameters = {"size": 3, "shift": 0.5, "lag": 2}
    assert usable_as_arrays(generate, parameters, jax.tree.map(np.asarray, parameters)) == ["shift"]
