"""The kernels give the same numbers in NumPy, compiled, and on thin factors of the leverages."""

import warnings

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gee_jax as gj
from gee_jax.engine import solution
from gee_jax.inference.covariances import COVARIANCES
from gee_jax.inference.df import DEGREES_OF_FREEDOM
from gee_jax.inference.pooled import Pooled
from gee_jax.inference.refits import Refitting
from gee_jax.results import kernels
from gee_jax.results.fit import estimates_of
from tests import dense, samples

COLUMNS = [f"x{j}" for j in range(11)]
FORMULA = f"y ~ {' + '.join(COLUMNS)}"
CONTRAST = np.eye(12)[1] + 0.3 * np.eye(12)[2]


def pairs():
    rng = np.random.default_rng(3)
    frame = pd.DataFrame(rng.normal(size=(160, 11)) * 10.0 ** rng.integers(-2, 3, 11), columns=COLUMNS)
    frame["id"] = np.repeat(np.arange(80), 2)
    frame["y"] = rng.poisson(3 * rng.gamma(4, 0.25, 80)[frame["id"]])
    return frame.iloc[:-1]


def wide_fit(frame):
    return gj.gee(FORMULA, frame, **samples.POISSON)


@pytest.fixture
def always_factored(monkeypatch):
    monkeypatch.setattr(kernels, "_WORTH_FACTORING", 0)


@pytest.mark.slow
def test_numpy_and_compiled_kernels_agree():
    fit = samples.poisson_fit()
    solved, basis = estimates_of(fit).solution, estimates_of(fit).reported_basis
    for name, cov in COVARIANCES.items():
        if not isinstance(cov, Refitting | Pooled) and name not in ("fg", "minque"):  # fg depends on the coordinates
            assert_allclose(basis @ gj.covariance(solved, name) @ basis.T, fit.cov(name), rtol=1e-9, err_msg=name)
    for df in set(DEGREES_OF_FREEDOM) - {"hotelling"}:
        assert_allclose(gj.degrees_of_freedom(solved, basis, df, "kc"), fit.summary("kc", df).frame["df"], rtol=1e-9)


def test_questions_to_a_small_fit_compile_nothing(compilations):
    fit = gj.gee("count ~ x + a", samples.visits(seed=5), **samples.POISSON)
    fit.se("cr2")  # this one reads the model's own rows, and compare includes it
    compilations.clear()
    fit.summary("hc4"), fit.compare("a"), fit.influence(), fit.joint_test(["x", "a"]), fit.score_test("a")
    assert not compilations


@pytest.mark.slow
@pytest.mark.parametrize("room", [solution.MOST_STORED, 0])
def test_thin_factors_equal_the_dense_definitions(always_factored, monkeypatch, room):
    monkeypatch.setattr(kernels, "MOST_STORED", room)
    fit = wide_fit(pairs())
    low_rank = estimates_of(fit).low_rank
    assert low_rank.rank == 2 and (low_rank.stored is None) == (room == 0)
    covs = ["sandwich", "kc", "md", "hc4", "fg"] if room else ["sandwich", "kc"]
    methods = [(cov, df) for cov in covs for df in ("fg", "fg_empirical", "satterthwaite", "pan_wall")]
    for method, row in fit.compare(CONTRAST, methods).frame.iterrows():
        cov, df = method.split("/")
        assert_allclose(row["std_error"] ** 2, CONTRAST @ dense.covariance(fit.scores, fit.omegas, cov) @ CONTRAST)
        assert_allclose(row["df"], dense.degrees_of_freedom(fit.scores, fit.omegas, CONTRAST, cov, df), rtol=1e-7)


@pytest.mark.parametrize("leverage_one", [False, True])
def test_thin_factors_answer_every_question_alike(monkeypatch, leverage_one):
    frame = pairs().assign(x10=lambda d: d["id"] == 4) if leverage_one else pairs()

    def answers():
        fit = wide_fit(frame)
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always")
            tables = [fit.summary(), fit.summary("md_smooth"), fit.influence(), fit.score_test("x1", "kc")]
            tables.append(fit.joint_test(["x1", "x2"], "kc", "hotelling"))
        return [table.frame for table in tables], [str(each.message) for each in said], estimates_of(fit).low_rank

    whole = answers()
    monkeypatch.setattr(kernels, "_WORTH_FACTORING", 0)
    thin = answers()
    assert whole[2] is None and thin[2] is not None
    assert whole[1] == thin[1] and any("Leverage of one" in text for text in thin[1]) == leverage_one
    for first, second in zip(whole[0], thin[0], strict=True):
        pd.testing.assert_frame_equal(first, second, rtol=1e-6)


def test_equations_of_full_rank_are_not_factored(always_factored):
    values = np.random.default_rng(0).normal(size=(50, 12))
    fit = gj.fit(gj.Equation(lambda theta, row: row["y"] - jnp.sinh(theta), np.zeros(12)), {"y": values})
    assert estimates_of(fit).low_rank is None
    assert_allclose(fit.cov("md"), dense.covariance(fit.scores, fit.omegas, "md"))
