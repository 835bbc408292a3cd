import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import linprog

import gee_jax as gj
from gee_jax.solver import separation
from tests import samples

FRAME = samples.visits(1, 40)


def is_separated(design, side):
    """By linear programming (Konis, 2007)."""
    signed, level = (design * side[:, None])[side != 0], design[side == 0]
    scale = np.abs(design).max(0)
    found = linprog(
        -(signed / scale).sum(0), -signed / scale, np.zeros(len(signed)), level / scale, np.zeros(len(level)), (-1, 1)
    )
    return -found.fun > 1e-7


def small_data(seed):
    rng = np.random.default_rng(seed)
    design = np.column_stack(
        [
            np.ones(24),
            rng.standard_t(1 + seed % 5, 24) * 10.0 ** rng.integers(-4, 5),
            np.arange(24) < 4,
            rng.integers(0, 3, 24),
        ]
    )
    eta = design / np.abs(design).mean(0) @ rng.normal(size=4) * rng.uniform(0, 1.5) + rng.logistic(size=24)
    return design, (np.sign(eta) if seed % 2 else -1.0 * (eta < 0))


@pytest.mark.slow
def test_the_verdict_equals_that_of_a_linear_program():
    def verdict(design, side):
        rows = design, side, np.ones(24, bool)
        return separation._direction(separation._search(*rows), *rows).any()

    data = [small_data(seed) for seed in range(600)]
    expected = [is_separated(*each) for each in data]
    assert 100 < sum(expected) < 500
    with np.errstate(all="ignore"):
        assert [verdict(*each) for each in data] == expected
    assert jax.vmap(verdict)(*map(jnp.array, zip(*data, strict=True))).tolist() == expected


LEAKS = FRAME.assign(
    some=FRAME["event"] * (FRAME["x"] > 0.5),
    none=(FRAME["count"] == 0) * (FRAME["x"] < 0) * 1,
    all=FRAME["event"] * 10 + FRAME["x"] + 2018,
)


@pytest.mark.sampled
@pytest.mark.parametrize("corr", ["independence", "exchangeable", "ar1", "car1", "unstructured", 0.3])
@pytest.mark.parametrize(
    ("formula", "family", "link"),
    [
        ("event ~ x + some", "binomial", None),
        ("event ~ w + all", "binomial", "probit"),
        ("event ~ x + some", "binomial", jax.nn.sigmoid),
        ("count ~ x + none", "poisson", None),
        ("count ~ x + none", "negative_binomial(1)", jnp.log),
    ],
)
def test_separation_is_refused_under_every_correlation(formula, family, link, corr):
    with pytest.raises(gj.ConvergenceError, match=f"'{formula.split()[-1]}' ran away.*separation") as caught:
        gj.gee(formula, LEAKS, cluster="id", family=family, link=link, corr=corr, time="t")
    assert "'x'" not in str(caught.value)


@pytest.mark.parametrize("model", ["gee3", "cluster_weighted_gee"])
def test_separation_in_other_models(model):
    with pytest.raises(gj.ConvergenceError, match=r"'some' ran away.*separation"):
        samples.fit_model(model, LEAKS, "event ~ x + some", family="binomial")


def test_rows_without_weight_do_not_undo_separation():
    data = LEAKS.assign(some=LEAKS["x"] > 0.5, w=1.0 - (LEAKS["x"] > 0.5) * (1 - LEAKS["event"]))
    with pytest.raises(gj.ConvergenceError, match="separation"):
        gj.gee("event ~ some", data, cluster="id", family="binomial", corr="exchangeable", sampling_weights="w")


def test_a_subsample_neither_hides_nor_invents_separation(monkeypatch):
    monkeypatch.setattr(separation, "_SUBSAMPLE", -80)
    options = {"cluster": "id", "family": "binomial", "corr": "exchangeable"}
    for row in range(12):
        rare = LEAKS["some"].mask(LEAKS.index == LEAKS.index[LEAKS["event"] == 0][row], 1)
        assert np.isfinite(gj.gee("event ~ rare", LEAKS.assign(rare=rare), **options).coef).all()
    with pytest.raises(gj.ConvergenceError, match="separation"):
        gj.gee("event ~ some", LEAKS, **options)


def sparse(key):
    keys = jax.random.split(key, 3)
    exposed = jax.random.uniform(keys[0], (30, 4)) < 0.06
    y = 1.0 * (jax.random.normal(keys[1], (30, 1)) + jax.random.normal(keys[2], (30, 4)) + exposed > 0)
    return gj.Clusters({"y": y, "x": jnp.stack([jnp.ones((30, 4)), exposed], axis=2)})


@pytest.mark.sampled
@pytest.mark.parametrize("width", [1, 16])
def test_a_sweep_counts_separation_as_diverged(width):
    study = gj.Study(
        sparse, gj.models.GEE("binomial", corr="exchangeable"), {"b": gj.Target([0, 1], 0.0)}, ["sandwich/normal"]
    )
    result = study.run(64, seed=1, batch_width=width)
    separated = []
    for number in range(64):
        try:
            result.replay(replicate=number)
        except gj.ConvergenceError as error:
            separated += ["separation" in str(error)]
    assert sum(separated) > 3
    assert result.summary().frame["failed_diverged"].iloc[0] == sum(separated)


def test_solve_gives_no_estimate_just_where_a_cell_is_empty():
    data = jax.vmap(sparse)(jax.random.split(jax.random.key(0), 100))
    status = jax.vmap(lambda each: gj.solve(gj.models.GEE("binomial", corr="exchangeable"), each).status)(data)
    y, exposed = np.asarray(data.groups[0].columns["y"]), np.asarray(data.groups[0].columns["x"])[..., 1]
    events, total = (y * exposed).sum((1, 2)), exposed.sum((1, 2))
    assert ((status == gj.Status.DIVERGED) == ((events % np.maximum(total, 1) == 0) & (total > 0))).all()
