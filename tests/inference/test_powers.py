"""The series, the exact route and the written-out factorisations, against SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm, logm, polar

import gee_jax as gj
from gee_jax.engine.linalg import cholesky, inverse, invert
from gee_jax.inference.analysis import Analysis
from gee_jax.inference.matrices import rows_times, times_vectors, whole
from gee_jax.inference.pairs import Method
from gee_jax.inference.powers import Powers, orthogonal_factor
from gee_jax.inference.record import Record
from gee_jax.results.fit import estimates_of
from tests import dense


def leverages(size):
    """Not symmetric, from none to beyond the reach of the series, with more large ones than one round takes."""
    rng = np.random.default_rng(size)
    matrices = rng.normal(size=(20, size, size))
    matrices[-3:] = 1 + 0.1 * matrices[-3:]  # nearly of rank one, so the series is as slow as the norm allows
    norms = np.concatenate([[0], np.geomspace(1e-9, 0.2, 10), np.linspace(0.3, 0.9, 6), [0.249, 0.251, 0.95]])
    return matrices * (norms / np.linalg.norm(matrices, axis=(1, 2)))[:, None, None]


def power(leverage, exponents):
    logs = np.array([logm(np.eye(len(each)) - each) for each in leverage])
    return np.array([expm(each) for each in -exponents * logs]).real


@pytest.mark.parametrize(
    ("size", "by_series", "run"), [(2, False, jax.jit), (3, True, jax.jit), (6, True, lambda fn: fn)]
)
def test_powers_equal_scipys_on_vectors_and_whole(size, by_series, run):
    leverage, vectors = leverages(size), np.random.default_rng(0).normal(size=(20, size))
    own = np.linspace(-1, 2, 20)[:, None, None]
    own[9:11] = -40

    def results(leverage, vectors, own):
        powers = Powers(leverage, by_series)
        found = [powers.power(0.5), powers.power(4.0), powers.power(own), powers.excess()]
        return [(whole(each), times_vectors(each, vectors), rows_times(vectors[:1], each)) for each in found]

    expected = [*(power(leverage, each) for each in (0.5, 4, own)), leverage @ power(leverage, 1)]
    for found, matrices in zip(run(results)(leverage, vectors, own), expected, strict=True):
        scale = np.abs(matrices).max((1, 2), keepdims=True) + 1e-300
        products = (matrices, matrices @ vectors[:, :, None], vectors[:1] @ matrices)
        for first, second in zip(found, products, strict=True):
            assert_allclose(first.reshape(second.shape) / scale, second / scale, rtol=0, atol=1e-12)


def test_the_series_has_derivatives_and_each_replicate_its_own_route():
    leverage, vectors = leverages(2), np.ones((20, 2))

    def total(factor):
        return times_vectors(Powers(factor * leverage, by_series=True).power(0.5), vectors).sum()

    def expected(factor):
        return power(factor * leverage, 0.5).sum()

    factors = np.array([0.1, 0.8])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(total)))(factors)
    assert_allclose(values, [expected(each) for each in factors], rtol=1e-13)
    assert_allclose(slopes, [(expected(each + 1e-5) - expected(each - 1e-5)) / 2e-5 for each in factors], rtol=1e-6)


def test_a_compiled_test_of_many_clusters_needs_no_lapack_and_finds_leverage_of_one():
    rng = np.random.default_rng(0)
    x = np.column_stack([np.ones(60), rng.normal(size=60), np.arange(60) == 7])
    x[3, 1] = 9
    fit = gj.from_scores(np.zeros(3), x * rng.normal(size=(60, 1)) * (1 - x[:, 2:]), x[:, :, None] * x[:, None, :])
    method = Method.parse("kc/welch")

    @jax.jit
    def tested(solution):
        analysis = Analysis(Record(solution), jnp.eye(3)[1:2])
        return analysis.matrix(method.cov), analysis.df(method), Analysis(analysis.record, jnp.eye(3)).leverage_one

    lowered = tested.lower(estimates_of(fit).solution)
    assert not [word for word in ("custom_call", "stablehlo.sort", "scatter") if word in lowered.as_text()]
    variance, df, leverage_one = lowered.compile()(estimates_of(fit).solution)
    scores, omegas = np.delete(fit.scores, 7, 0)[:, :2], np.delete(fit.omegas, 7, 0)[:, :2, :2]
    assert_allclose(variance[0, 0], dense.covariance(scores, omegas, "kc")[1, 1], rtol=1e-9)
    assert_allclose(df, dense.degrees_of_freedom(scores, omegas, np.eye(2)[1], "kc", "welch"), rtol=1e-8)
    assert np.argwhere(leverage_one).tolist() == [[7, 2]]


def test_orthogonal_factor_equals_scipys_and_ignores_a_singular_value_of_zero():
    rng = np.random.default_rng(0)
    left, right = np.linalg.qr(rng.normal(size=(2, 40, 40)))[0]
    values = np.geomspace(1, 1e-6, 40)
    matrices = np.array([left * values @ right, left * (values * (values > 1e-6)) @ right])
    full, deficient = orthogonal_factor(matrices, np.full(2, 1e-6))
    assert_allclose(full, polar(matrices[0])[0], atol=1e-9)
    assert_allclose(deficient @ right[:-1].T, left[:, :-1], atol=1e-8)


def test_written_out_factorisations_equal_lapacks():
    matrices = np.random.default_rng(0).normal(size=(3, 5, 5))
    matrices[1, 0, 0], matrices[2, :, 3] = 0, 0
    inverses = jax.jit(inverse)(matrices)
    assert_allclose(inverses[:2], np.linalg.inv(matrices[:2]), rtol=1e-11)
    assert not np.isfinite(inverses[2]).all()
    square = matrices[0] @ matrices[0].T
    assert_allclose(jax.jit(cholesky)(square), np.linalg.cholesky(square), rtol=1e-11)
    assert np.isnan(jax.jit(cholesky)(square - np.diag([0, 0, 0, 0, 99]))).all()


@pytest.mark.parametrize("run", [jax.jit, lambda fn: fn])
@pytest.mark.parametrize("lost", [0, np.nan])
def test_a_dropped_variable_leaves_the_inverse_of_the_others(run, lost):
    matrix, kept = np.random.default_rng(0).normal(size=(4, 4)), np.ix_([0, 2, 3], [0, 2, 3])
    matrix[:, 1], matrix[1] = 0, lost
    expected = np.zeros((4, 4))
    expected[kept] = np.linalg.inv(matrix[kept])
    found, determined = run(invert)(matrix)
    assert_allclose(found, expected, rtol=1e-12)
    assert determined.tolist() == [lost == 0, False, lost == 0, lost == 0]
