"""Where Newton steps find no sound root, a replicate gets what a fit gets."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import gee_jax as gj
from gee_jax.studies import scenario as studies
from gee_jax.sweep import second_look
from gee_jax.sweep.replicate import Raw


def weibull_times(key):
    return gj.Clusters({"t": 500 * jax.random.exponential(key, (60, 1)) ** (1 / 3)})


def weibull(theta, row):
    z = (jnp.log(row["t"]) - theta[0]) * jnp.exp(theta[1])
    return jnp.array([jnp.exp(theta[1]) * (jnp.exp(z) - 1), 1 + z - z * jnp.exp(z)])


@pytest.fixture
def searches(monkeypatch):
    """The outcome of each full search. Three witnesses are enough here."""
    found, search = [], studies.root_by_search
    monkeypatch.setattr(studies, "root_by_search", lambda *given: found.append(search(*given)) or found[-1])
    monkeypatch.setattr(second_look, "_WITNESSES", 3)
    return found


@pytest.mark.slow
@pytest.mark.parametrize("width", [None, 8])
def test_a_weibull_model_started_at_zeros(width, searches):
    equation = gj.Equation(weibull, np.zeros(2))
    study = gj.Study(weibull_times, equation, {"log_shape": gj.Target([0, 1])}, ["md/clusters"])
    rows = study.run(40, batch_width=width).replicates()
    assert not any(gj.solve(equation, study.data(replicate=r)).converged for r in range(40))
    times = [np.ravel(study.data(replicate=r).columns["t"]) for r in range(40)]
    assert_allclose(np.exp(rows["estimate"]), [stats.weibull_min.fit(t, floc=0)[0] for t in times], rtol=1e-4)
    fit = gj.fit(equation, {"t": times[39]})
    assert_allclose(rows["variance"].iloc[39], fit.se("md").iloc[1] ** 2, rtol=1e-7)
    assert_allclose(study.replay(replicate=39).coef, fit.coef, rtol=1e-7)
    assert 3 <= len(searches) < 20


def test_separated_replicates_fail_without_a_search_for_each(searches):
    def generate(key):
        return gj.Clusters({"y": 1.0 * jax.random.bernoulli(key, 0.15, (6, 1))})

    study = gj.Study(generate, gj.Equation(lambda t, r: r["y"] - jax.nn.sigmoid(t), 0.0), {"t": gj.Target([1])})
    failures = study.run(80).replicates()["failure"]
    assert (failures == "diverged").tolist() == [not study.data(replicate=r).columns["y"].any() for r in range(80)]
    assert 3 <= sum(root is None for root in searches) < (failures == "diverged").sum() / 2


def test_ready_blocks_alone_are_not_searched(searches):
    scenario = {"family": "binomial", "clusters": 6, "size": 4, "intercept": -1.5}
    model = gj.Regression("y ~ arm", family="binomial")
    study = gj.Study(gj.generators.cluster_trial, model, {"arm": gj.Target("arm")}, scenarios={"s": scenario})
    assert (study.run(60).replicates()["failure"] != "").any() and not searches


def test_a_shortcut_that_a_search_contradicts_is_never_taken(monkeypatch):
    def raw(count, status, estimate):
        flags, values = np.zeros(count, bool), np.full((count, 1), estimate)
        ones = np.ones((count, 1, 1))
        return Raw(np.full(count, status), flags, flags, flags, values, ones[..., None], ones, flags[:, None], flags)

    def from_starts(indices, starts):
        return raw(len(indices), 0, 0.0)._replace(estimate=starts.copy())

    for odd_one, expected in ((2, 7.0), (20, 1.0)):  # only the first is among the witnesses
        roots = {odd_one: 7.0, 30: 7.0}
        look = second_look.SecondLook(
            lambda start, stop: raw(stop - start, 3, np.nan),
            from_starts,
            lambda index, roots=roots: np.array([roots.get(index, 1.0)]),
        )
        look.mend(late := raw(1, 3, np.nan), 30)
        assert (late.status[0], late.estimate[0, 0]) == (0, expected)


def test_a_maximum_of_a_loss_gives_way_to_the_minimum_that_a_fit_finds():
    def generate(key):
        return gj.Clusters({"y": jax.random.cauchy(key, (8, 1))})

    loss = gj.Equation.from_loss(lambda t, r: jnp.log1p((r["y"] - t) ** 2), lambda t, rows, mask: rows["y"].mean())
    study = gj.Study(generate, loss, {"centre": gj.Target([1])}, ["sandwich/normal"])
    rows = study.run(60).replicates()
    samples = [study.data(replicate=r) for r in range(60)]

    def curvature(data, centre):
        u = np.ravel(data.columns["y"]) - np.asarray(centre)
        return ((1 - u**2) / (1 + u**2) ** 2).sum()

    assert any(curvature(data, gj.solve(loss, data).coef) < 0 for data in samples)
    assert all(curvature(data, centre) > 0 for data, centre in zip(samples, rows["estimate"], strict=True))
