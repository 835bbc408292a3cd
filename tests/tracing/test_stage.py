"""A stage gives what JAX gives for each replicate alone, whether NumPy runs it or a compiled kernel does."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from equinox.internal import unvmap_any, unvmap_max
from jax import lax
from jax.scipy import special

import gee_jax as gj
from gee_jax.tracing.stages.graph import nested
from gee_jax.tracing.stages.numpy_rules import is_known
from gee_jax.tracing.stages.stage import stage_for, stored

RNG, COUNT = np.random.default_rng(0), 9
SHARED = RNG.normal(size=(3, 4))
OWN = RNG.normal(size=(COUNT, 3, 4))
EDGES = np.array([0.0, -0.0, 0.5, -0.5, 1.5, 2.5, -2.5, 1.0, -1.0, np.inf, -np.inf, np.nan, 1e300, 3e9, -3e9, 0.3])


def arithmetic(shared, x):
    names = "negative abs sign floor ceil exp exp2 expm1 log log2 log1p sqrt cbrt square tanh sinh cosh arctan arcsin"
    unary = [getattr(jnp, name) for name in f"{names} arccos arcsinh arccosh arctanh isfinite round".split()]
    unary += [lax.round, lax.rsqrt, jax.nn.sigmoid, lax.erf, lax.erfc, lax.erf_inv, special.gammaln]
    unary += [lambda v, n=n: v**n for n in (-3, -1, 0, 1, 2, 5)] + [lambda v, t=t: v.astype(t) for t in "?ifI"]
    binary = [jnp.add, jnp.subtract, jnp.multiply, jnp.divide, jnp.maximum, jnp.minimum, jnp.power, jnp.arctan2]
    binary += [
        jnp.fmod,
        jnp.less,
        jnp.greater_equal,
        jnp.not_equal,
        jnp.logaddexp,
        lambda a, b: lax.clamp(-1.0, a, 1.0),
    ]
    edges = jnp.where(x[0, 0] < 99, EDGES, 0)
    smooth = [f(x) for f in (jnp.sin, jnp.cos, jnp.tan, special.digamma)] + [special.gammainc(abs(x), abs(shared))]
    return [f(edges) for f in unary], [f(edges[:, None], edges[None, :]) for f in binary], smooth


def integers(shared, x):
    a, b = (20 * x).astype(np.int32), (3 * shared).astype(np.int32)
    bits = [lax.shift_left(a, abs(b)), lax.shift_right_logical(a, abs(b)), lax.shift_right_arithmetic(a, abs(b))]
    bits += [unvmap_any(a > 25), unvmap_max(a)]
    logic = [a & 1, a | 1, a | 0, a ^ b, ~a, (a > 0) & True, (a > 0) | False, (a > 0).sum(0), a.prod(1)]
    return lax.div(a, b), lax.rem(a, b), a // 3, a % 3, bits, logic, lax.select_n(abs(a) % 3, x, shared, -x)


def shapes(shared, x):
    tall = jnp.broadcast_to(x[:, :1, None], (3, 4, 2))  # stored with two axes of length 1
    mixed = jnp.concatenate([tall, jnp.ones((3, 4, 1)), (x * shared)[..., None]], axis=2)
    forms = [tall.reshape(shape) for shape in ((12, 2), (3, 8), (3, 2, 2, 2), (24,), (1, 3, 1, 8), (2, 12))]
    pieces = [mixed[..., 1], mixed[..., 2:], mixed[::2, 1:4:2, 3], mixed[:0], *jnp.split(mixed, [1], 2), *tall]
    padded = [lax.pad(x, 7.0, [(1, 2, 1), (0, 1, 0)]), jnp.stack([x, shared, x], 1), jnp.tile(x, (2, 1)), x[::-1].T]
    sums = [f(tall * mixed[..., 2:], axis) for f in (jnp.sum, jnp.max, jnp.prod) for axis in (0, 1, (1, 2), None)]
    hidden = jnp.where((x > 0.8)[..., None], tall / (tall > 0), 0)  # rows that are not finite, and some all hidden
    sums += [hidden.sum(axis) for axis in (1, (0, 1), (1, 2))]
    block = jnp.concatenate([jnp.tile(mixed, (5, 3, 1)), jnp.ones((15, 12, 2))], 2).transpose(2, 0, 1)
    sums += [block.sum(axis) for axis in (0, 1, 2, (1, 2))]
    constant = [tall.sum(1), (tall / x[..., None]).sum(1), (x / tall[..., 0]).sum(1), tall.prod(), x[:0].sum(0)]
    return forms, pieces, padded, sums, constant, jnp.eye(3), tall.argmax(1), x.argmin(0), jnp.diag(x), jnp.triu(x)


def products(shared, x):
    wide, design = jnp.tile(x, (6, 5)), jnp.sin(jnp.tile(shared, (6, 5)) + jnp.arange(20)[None, :])
    column = jnp.broadcast_to(x[:, :1], (3, 4))
    small = [x @ shared.T, column.T @ x, column @ x.T, jnp.einsum("ab,ab->a", x, shared), jnp.tensordot(x, x, 0)]
    tall = jnp.tile(design[:, :3], (2, 4, 1))
    small += [
        tall @ x[:, 0],
        jnp.einsum("kn,knp->kp", tall[..., 0] * x[0, 0], tall),
        jnp.einsum("k,knp->np", x[0, :2], tall),
    ]
    return small, wide @ design.T, design @ wide.T, wide.T @ wide, jnp.einsum("ab,ac,ad->dbc", wide, design, wide)


def indexing(shared, x):
    place, places = (4 * x[0, 0]).astype(int), (3 * x[1]).astype(int)  # some are out of range
    reads = [x[place], shared[:, places], x[np.array([2, 0])], x.at[places, places].get(mode="fill", fill_value=9)]
    reads += [jnp.take_along_axis(x, x.argsort(1), 1), lax.dynamic_slice(shared, (place, 1), (2, 2))]
    reads += [lax.dynamic_slice(x, (5, 1), (2, 2)), jax.vmap(lambda row, at: row[at])(x, places[:3])]
    writes = [x.at[place].set(0), shared.at[:, places].add(x), x.at[places, 1].max(x[2], mode="clip")]
    writes += [lax.dynamic_update_slice(shared, x[:2, :2], (place, place)), x.at[1:, 2].multiply(3)]
    writes += [jax.ops.segment_sum(x.T, places, 3), jax.vmap(lambda row, at: row.at[at].add(1))(x, places[:3])]
    running = [x.cumsum(1), lax.cumprod(x, 0, reverse=True), lax.cummax(x, 1), jnp.lexsort((x[0], places))]
    return reads, writes, running, jnp.searchsorted(jnp.sort(x[0]), shared), jnp.sort(jnp.where(x > 1, jnp.nan, x))


def control(shared, x):
    def halve(state):
        count, values = state
        inner = lax.while_loop(lambda n: n < count % 3, lambda n: n + 1, 0)
        return count + 1, lax.cond(values[0, 0] > 0, lambda: values / 2, lambda: values / (2 + inner + abs(shared)))

    def step(total, row):
        return total + row[0] @ row[1], total * row[0]

    loops = [lax.while_loop(lambda state: abs(state[1]).max() > 0.3 * abs(x[0, 1]), halve, (0, x))]
    loops += [lax.scan(step, 1.0, (x, shared), reverse=reverse) for reverse in (False, True)]
    loops += [
        lax.while_loop(lambda n: n < 3, lambda n: n + 1, 0),
        lax.fori_loop(0, 3, lambda n, v: v + x[n], shared[0]),
    ]

    def doubled(value):
        return lax.while_loop(lambda s: abs(s[0]) < 3, lambda s: (2 * s[0], s[1] + shared[0]), (value, x[0]))

    loops += [jax.vmap(jax.vmap(doubled))(x)]
    return loops, lax.switch((2 * x[0, 0]).astype(int), [jnp.sin, jnp.cos, lambda v: shared], x), jax.nn.relu(x)


def draws(shared, x):
    seed = jax.random.fold_in(jax.random.wrap_key_data(np.array([3, 4], np.uint32)), (1e6 * abs(x[0, 0])).astype(int))
    found = []
    for key in (seed, gj.random.split(seed)[1]):
        keys = jax.random.split(key, (2, 2))
        found += [jax.random.normal(key, (5,)), jax.vmap(jax.random.uniform)(keys[0]), jax.random.key_data(keys)]
        found += [
            jax.random.bits(key, (3,), np.uint8),
            jax.random.bernoulli(keys[1, (x[0, 0] > 0).astype(int)], 0.5, 7),
        ]
    return found, gj.random.poisson(seed, np.array([0.5, 70.0])), gj.random.beta(seed, 0.5, 2.0)


def left_to_jax(shared, x):
    square = x @ x.T + jnp.eye(3)
    rare = lax.cond(x[0, 0] > 1, lambda: jnp.linalg.eigvalsh(square), lambda: x[:, 0])
    key = jax.random.key((1e6 * abs(x[0, 0])).astype(int))
    unusual = [(x + 1j * shared).T[1:].sum(0), x.at[0].apply(jnp.sin), jnp.exp(x.astype(jnp.float16)) > 1]
    keys = lax.fori_loop(0, 2, lambda _, own: jax.random.split(own[1]), jax.random.split(key))
    unusual += [jax.random.key_data(jnp.where(x[0, 0] > 0, keys[0], keys[1])), keys == keys[::-1]]
    return (
        unusual,
        jnp.linalg.solve(square, x),
        rare,
        lax.top_k(x, 2),
        abs(x + 1j * shared),
        jax.random.randint(key, 3, 0, 9),
    )


def assert_as_jax(function, compiled):
    stage = stage_for(function, SHARED, OWN)
    found, alone = stage(SHARED, OWN, compiled=compiled), lax.map(lambda x: function(jnp.asarray(SHARED), x), OWN)
    for (path, expected), own in zip(jax.tree.leaves_with_path(alone), jax.tree.leaves(found), strict=True):
        assert own.dtype == expected.dtype, path
        np.testing.assert_allclose(own, expected, rtol=1e-11, atol=1e-14, err_msg=str(path))
    return stage


@pytest.mark.parametrize("compiled", [False, True])
@pytest.mark.parametrize("function", [arithmetic, integers, shapes, products, indexing, control, draws])
def test_a_stage_equals_jax_and_needs_no_help_from_it(function, compiled):
    assert {node.name for node in nested(assert_as_jax(function, compiled).graph.nodes) if not is_known(node)} == set()


@pytest.mark.parametrize("compiled", [False, True])
def test_other_operations_are_left_to_jax(compiled):
    assert_as_jax(left_to_jax, compiled)


@pytest.mark.parametrize("compiled", [False, True])
def test_lapack_gets_one_matrix_at_a_time(compiled):
    def factors(shared, x):
        squares = jnp.exp(x)[..., None, None] * jnp.eye(3)[None, None] + (x @ x.T)[None, None]
        return jnp.linalg.cholesky(squares), jnp.linalg.svdvals(squares), jnp.linalg.inv(squares)

    calls = re.findall(r"= (\S+).*lapack", assert_as_jax(factors, compiled).loop.compile().as_text())
    assert len(calls) > 3 and all("f64[3,3]" in result for result in calls)


def test_the_setting_that_changes_draws_is_kept():
    def other_draws(shared, x):
        with jax.threefry_partitionable(False):
            return draws(shared, x)[0][:3]

    assert_as_jax(other_draws, compiled=False)


def test_the_last_digits_do_not_depend_on_the_batch():
    def sums(shared, x):
        return control(shared, x), jnp.exp(jnp.tile(x, (5, 7)) * jnp.arange(28.0)[None, :] / 9).sum()

    stage = stage_for(sums, SHARED, OWN)
    together = jax.tree.leaves(stage(SHARED, OWN, compiled=False))
    for number in range(COUNT):
        alone = jax.tree.leaves(stage(SHARED, OWN[number : number + 1], compiled=False))
        assert all((whole[number] == own[0]).all() for whole, own in zip(together, alone, strict=True))


def test_work_is_done_once_and_only_along_axes_that_change():
    def repeated(design, x):
        return lax.while_loop(lambda v: v.sum() < 9, lambda v: v + jnp.exp(x[0, 0] * design).sum(), x), jnp.exp(
            design * x[0, 0]
        )

    design = np.repeat(np.arange(8.0)[:, None], 5, axis=1)
    stage = stage_for(repeated, design, OWN)
    assert [(node.shape, node in stage.graph.nodes) for node in nested(stage.graph.nodes) if node.name == "exp"] == [
        ((8, 1), True)
    ]
    assert stored(stage(design, OWN, compiled=False)[1]).shape == (COUNT, 8, 1)
    assert stage_for(repeated, design + 1, OWN[:2]) is stage
    assert stage_for(repeated, design + np.arange(5)[None, :], OWN) is not stage


@pytest.mark.parametrize("compiled", [False, True])
def test_what_a_cluster_shares_is_computed_once_among_merged_rows(compiled):
    def merged(shared, x):
        rows = jnp.broadcast_to(x[:, None, :], (3, 5, 4)).reshape(15, 4)
        across = jnp.broadcast_to(shared[0, 0] * jnp.arange(5.0)[None, :], (3, 5)).ravel()
        in_turn = jnp.broadcast_to(x[None, :, 0], (5, 3)).ravel()
        own = jnp.exp(rows[:, 1] * shared[0, 0] + rows[:, 3])
        return own, own * across, own + in_turn, rows[2:7, 1:3], rows[:, ::2] > 0, rows * shared[:1]

    stage = assert_as_jax(merged, compiled)
    assert [node.size for node in stage.graph.nodes if node.name == "exp"] == [3]


def test_side_effects_happen_for_every_replicate():
    seen = []

    def noisy(shared, x):
        jax.debug.callback(lambda value: seen.append(float(value)), x[0, 0])
        return x.sum()

    stage_for(noisy, SHARED, OWN)(SHARED, OWN, compiled=False)
    jax.effects_barrier()
    assert sorted(seen) == sorted(OWN[:, 0, 0])


def test_a_kernel_compiles_though_an_operand_is_never_read():
    def unread(shared, x):
        return lax.while_loop(lambda v: v[0].sum() < 9, lambda v: (v[0] + 1, v[1] * shared), (x, shared))[0]

    assert_as_jax(unread, compiled=True)


def test_only_a_long_run_is_compiled():
    def heavy(shared, x):
        return jnp.exp(x[0, 0] * jnp.arange(5000.0)).cumsum().sum()

    costs = stage_for(heavy, SHARED, OWN).costs
    assert [costs.is_worth_compiling(replicates) for replicates in (10, 10**7)] == [False, True]


def test_what_cannot_fit_in_memory_is_refused_before_it_runs():
    def huge(shared, x):
        values = x[0, 0] * jnp.arange(10.0**6)
        return jnp.linalg.cholesky(values[:, None] - values[None, :]).sum()

    with pytest.raises(gj.DataError, match=r"One replicate needs about [\d,.]+ GB"):
        stage_for(huge, SHARED, OWN)(SHARED, OWN, compiled=True)
