"""What a contributor's covariance or df method can count on."""

import hashlib
from dataclasses import dataclass

import numpy as np
from numpy.testing import assert_allclose

import gee_jax as gj
from gee_jax.inference.contract import CovarianceMethod, DfMethod
from gee_jax.inference.covariances import COVARIANCES
from gee_jax.inference.df import DEGREES_OF_FREEDOM
from gee_jax.inference.pairs import all_methods
from tests import samples


@dataclass(frozen=True)
class Doubled(CovarianceMethod):
    name = "new"

    def inputs(self, record):
        return np.float64(2)

    def matrix(self, record):
        return self.inputs_in(record) * super().matrix(record)


def test_its_inputs_reach_it_in_a_fit_and_on_arrays():
    fit, solution = samples.poisson_fit(), gj.solve(gj.models.GLM("poisson"), samples.counts())
    assert_allclose(fit.cov(Doubled()), 2 * fit.cov())
    assert_allclose(gj.covariance(solution, Doubled()), 2 * gj.covariance(solution))


def test_released_rows_of_compare_stay_in_place(monkeypatch):
    before = [method.name for method in all_methods()]
    monkeypatch.setitem(COVARIANCES, "new", Doubled())
    monkeypatch.setitem(DEGREES_OF_FREEDOM, "other", DfMethod("other", count=5.0))
    after = [method.name for method in all_methods()]
    assert after[: len(before)] == before and {"new/fg", "kc/other", "new/other"} <= set(after)
    assert hashlib.sha256(" ".join(before[:175]).encode()).hexdigest().startswith("ebfa3240fb9abe16")
