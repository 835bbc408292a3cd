"""Leverages and df where Ω_i moves with U_i, as for an instrument whose exposure is not centred."""

import json
import pickle
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import gee_jax as gj
from gee_jax.engine import data_problem, shards, solution
from gee_jax.inference import partialling
from gee_jax.results import contents, kernels, stored_equations
from gee_jax.tracing import keeping
from gee_jax.tracing.stages import stage
from tests import dense

ROWS, SLOPE = 48, np.array([0.0, 1.0])
NOTE = "less its regression on U_i"


def instrumented(**more):
    return gj.stack(
        centre=gj.Equation(lambda t, r: r["z"] - t["centre"], 0.0, nuisance=True),
        slope=gj.Equation(lambda t, r: (r["z"] - t["centre"]) * (r["y"] - t["slope"] * r["dose"]), 0.0),
        **more,
    )


SYSTEM = instrumented()


def columns(z, hidden, first, second, origin):
    dose = z + hidden + first
    return {"z": z, "dose": dose + origin, "y": 0.5 * dose + hidden + second}


def table(origin, seed=0):
    return columns(*np.random.default_rng(seed).normal(size=(4, ROWS)), origin)


@cache
def fitted(origin):
    return gj.fit(SYSTEM, table(origin))


def contributions(data):
    """The whole stack's U_i and Ω_i, derived on paper."""
    z, dose, y = (np.ravel(data[name]) for name in ("z", "dose", "y"))
    z = z - z.mean()
    residual = y - z @ y / (z @ dose) * dose
    return np.c_[z, z * residual], np.array([[1 + 0 * z, 0 * z], [residual, z * dose]]).transpose(2, 0, 1)


def by_the_rule(data):
    scores, omegas = contributions(data)
    switches = dense.excess_of_shares(scores, omegas, SLOPE) > 0.5
    return scores, dense.partialled(scores, omegas) if switches else omegas, switches


def expected(data, cov, df):
    """The variance of the slope, and its df."""
    (scores, omegas, _), contrast = by_the_rule(data), SLOPE
    if not cov.endswith("_stack"):
        profile = np.array([[-omegas[:, 1, 0].mean(), 1]])
        scores, omegas, contrast = scores @ profile.T, profile @ omegas[:, :, 1:], np.ones(1)
    cov = cov.removesuffix("_stack")
    variance = contrast @ dense.covariance(scores, omegas, cov) @ contrast
    return variance, dense.degrees_of_freedom(scores, omegas, contrast, cov, df)


def found(fit, cov="kc_stack", df="welch", row=0):
    frame = fit.summary(cov, df).frame
    return frame["std_error"].iloc[row] ** 2, frame["df"].iloc[row]


def is_noted(table):
    return any(NOTE in note for note in table.notes)


METHODS = [("sandwich", "fg"), ("fg", "fg_empirical"), ("hc4", "welch"), ("kc_stack", "welch"), ("md_stack", "fg")]


def test_fits_follow_the_dense_rule_on_both_sides_of_its_threshold():
    excesses = []
    for origin in (0, 1.5, 2, 2.5, 3, 4, 25, -120):
        fit, data = fitted(origin), table(origin)
        excesses.append(dense.excess_of_shares(*contributions(data), SLOPE))
        for method in METHODS:
            assert_allclose(found(fit, *method), expected(data, *method), rtol=1e-7)
            assert is_noted(fit.summary(*method)) == (excesses[-1] > 0.5)
        assert not is_noted(fit.summary("cr1", "clusters"))
        assert_allclose(fit.omegas[:, 0, 0], contributions(data)[1][:, 1, 1])
    assert any(0.3 < each < 0.5 for each in excesses) and any(0.5 < each < 0.8 for each in excesses)


QUESTIONS = {
    "summary": lambda fit: fit.summary("kc_stack"),
    "smoothed": lambda fit: fit.summary("kc_smooth", "fg"),
    "transform": lambda fit: fit.transform(lambda t: t["slope"] * t["centre"]).summary("kc", "welch"),
    "influence": lambda fit: fit.influence(),
    "score_test": lambda fit: fit.score_test("slope", "md_stack"),
    "wild_test": lambda fit: fit.wild_test("slope = 0.5"),
}


@pytest.mark.parametrize("question", QUESTIONS)
def test_the_origin_of_the_exposure_does_not_matter(question):
    near, far = (QUESTIONS[question](fitted(origin)) for origin in (25, 2018))
    assert_allclose(near.frame, far.frame, rtol=1e-5, atol=1e-9)
    assert is_noted(near)


def g_estimation():
    effect = gj.Equation(lambda t, r: (r["treated"] - r["ps"]) * (r["y"] - t["effect"] * r["dose"]), 0.0)
    return gj.stack(ps=gj.Regression("treated ~ x", family="binomial", nuisance=True), effect=effect)


def in_one_block():
    return gj.Equation(lambda t, r: (r["z"] - t[1]) * jnp.array([r["y"] - t[0] * r["dose"], 1]), [0.0, 0.0])


def with_a_definition():
    """Its U_i is rounding error, so M is singular."""
    return instrumented(third=gj.Equation(lambda t, r: (t["slope"] + 0.1) / 3 - t["third"], 0.0))


@pytest.mark.sampled
@pytest.mark.parametrize("system", [with_a_definition, g_estimation, in_one_block])
def test_nor_does_any_origin_in_other_stacks(system):
    rng = np.random.default_rng(1)
    x, labels = rng.normal(size=ROWS), rng.integers(0, 30, ROWS)

    def answer(origin):
        data = table(origin) | {"x": x + origin, "treated": 1.0 * (table(0)["z"] + x / 2 > 0), "id": labels}
        return found(gj.fit(system(), data, cluster="id"))

    centred, near, far = map(answer, (0, 25, 2018))
    assert_allclose(near, far, rtol=1e-5)
    assert_allclose(near, centred, rtol=0.35)


def test_a_leverage_of_one_is_still_found():
    data = table(25) | {"first": 1.0 * (np.arange(ROWS) == 0)}
    fit = gj.fit(instrumented(lone=gj.Equation(lambda t, r: r["first"] * (r["y"] - t["slope"] - t["lone"]), 0.0)), data)
    with pytest.warns(UserWarning, match="Leverage of one: 'lone'"):
        frame = fit.summary("kc_stack").frame
    assert np.isnan(frame.loc["lone", "df"])
    assert_allclose(frame.loc["slope", "df"], found(fitted(25))[1], rtol=0.3)


@pytest.mark.slow
def test_joined_fits_keep_their_own_leverages():
    line = gj.glm("y ~ z", table(0))
    given = gj.from_scores(line.coef, line.scores, line.omegas)
    for other in (line, given):
        both = gj.joint({"iv": fitted(25), "other": other})
        assert_allclose(found(both, "kc"), found(fitted(25), "kc"))
        assert_allclose(found(both, "kc", row=2), found(line, "kc", row=1))
        assert is_noted(both.summary())
    assert_allclose(found(gj.joint({"other": line, "iv": fitted(25)}), row=2), found(fitted(25)))


def test_only_a_users_equations_switch(monkeypatch):
    monkeypatch.setattr(partialling, "_MOST_EXCESS", -np.inf)
    data, (scores, omegas) = table(0), contributions(table(25))
    assert is_noted(gj.fit(SYSTEM, data).summary())
    assert not is_noted(gj.glm("y ~ z", data).summary())
    assert not is_noted(gj.fit(gj.Regression("y ~ z", weights=lambda t, r: 1 + r["z"] ** 2), data).summary())
    given = gj.from_scores([0.0, 0.5], scores, omegas)
    assert_allclose(
        found(given, "sandwich", row=1)[1], dense.degrees_of_freedom(scores, omegas, SLOPE, "sandwich", "welch")
    )


def test_minque_keeps_the_regressions_own_leverages(monkeypatch):
    monkeypatch.setattr(partialling, "_MOST_EXCESS", -np.inf)
    line = gj.Equation(lambda t, r: jnp.array([1, r["z"]]) * (r["y"] - t[0] - t[1] * r["z"]), [0.0, 0.0])
    fit = gj.fit(line, table(0))
    both = fit.compare([0, 1], ["kc/welch", "minque/normal"])
    assert is_noted(both)
    assert_allclose(both.frame["std_error"].iloc[1], gj.glm("y ~ z", table(0)).se("minque").iloc[1])


class Root(gj.Covariance):
    def adjustment(self, cluster, solution):
        return cluster.power(-0.5)


def deleting(solution):
    changes = jnp.linalg.solve(solution.bread[None] - solution.omegas, solution.scores[:, :, None])[:, :, 0]
    return changes.T @ changes


def test_a_users_covariance_sees_the_same_leverages():
    fit = fitted(25)
    assert_allclose(found(fit, Root()), expected(table(25), "kc", "welch"))
    assert_allclose(fit.se(deleting) ** 2, expected(table(25), "md", "welch")[0])


@pytest.mark.parametrize("is_old", [False, True])
def test_saved_fits_switch_too(is_old, tmp_path, monkeypatch):
    def unlisted(*arguments, **options):
        content = stored_equations.equations_content(*arguments, **options)
        return {key: value for key, value in content.items() if key != "own"}

    if is_old:
        monkeypatch.setattr(contents, "equations_content", unlisted)
    fitted(25).save(tmp_path / "fit.gj")
    for fit in (gj.load(tmp_path / "fit.gj"), pickle.loads(pickle.dumps(fitted(25)))):
        for method in METHODS:
            assert_allclose(found(fit, *method), expected(table(25), *method))


@pytest.mark.slow
@pytest.mark.parametrize("is_factored", [False, True])
def test_large_fits_switch_too(is_factored, monkeypatch):
    def padded(origin):
        means = gj.Equation(lambda t, r: r["group"] * (r["y"] - t["means"]), np.zeros(6))
        data = table(origin) | {"group": np.tile(np.eye(6), (ROWS // 6, 1))}
        return gj.fit(instrumented(means=means) if is_factored else SYSTEM, data)

    wanted = [found(padded(25), *method) for method in METHODS]
    monkeypatch.setattr(solution, "MOST_STORED", 0)
    monkeypatch.setattr(kernels, "_WORTH_FACTORING", 0)
    for module in (data_problem, shards):
        monkeypatch.setattr(module, "SINGLE_PASS_WORK", 0)
    jax.clear_caches()  # the choice of path is compiled in
    try:
        fit = padded(25)
        assert_allclose([found(fit, *method) for method in METHODS[::3]], wanted[::3])
        if not is_factored:
            solved = gj.solve(SYSTEM, gj.Clusters({name: each[:, None] for name, each in table(25).items()}))
            assert solved.stored_omegas is None
            assert_allclose(gj.covariance(solved, deleting)[0], expected(table(25), "md", "welch")[0])
    finally:
        jax.clear_caches()


def generate(key, origin):
    return gj.Clusters(columns(*jax.random.normal(key, (4, ROWS, 1)), origin))


def study(origin, methods=("sandwich/fg", "kc_stack/welch")):
    return gj.Study(generate, SYSTEM, {"slope": gj.Target([1], 0.5)}, methods, grid={"origin": [origin]})


@pytest.mark.sampled
@pytest.mark.parametrize("way", ["numpy", "compiled", "batches"])
def test_sweeps_follow_the_dense_rule(way, monkeypatch):
    monkeypatch.setattr(stage.Costs, "is_worth_compiling", lambda *_: way == "compiled")
    design = study(1.6)
    frame = design.run(12, batch_width=4 if way == "batches" else None).replicates()
    data = [design.data(replicate=replicate).columns for replicate in range(12)]
    wanted = [expected(each, *method) for each in data for method in METHODS[::3]]
    assert_allclose(frame[["variance", "df"]], wanted, rtol=1e-7)
    assert 2 < sum(by_the_rule(each)[2] for each in data) < 10


@pytest.mark.slow
def test_sweeps_of_other_methods_answer_as_fits_do():
    design = study(25.0, ["wild", (deleting, "normal"), (Root(), "welch")])
    frame, fit = design.run(2).replicates(), gj.fit(SYSTEM, jax.tree.map(np.ravel, dict(design.data().columns)))
    wild = fit.wild_test("slope").frame
    assert_allclose(frame["width"].iloc[0], wild["conf_high"] - wild["conf_low"], rtol=1e-4)
    assert_allclose(frame["variance"].iloc[1:3], [found(fit, "md")[0], found(fit, "kc")[0]])


def as_before_the_correction(folder, design, replicates):
    design.run(replicates, out=folder)
    manifest = json.loads((folder / "manifest.json").read_text())
    del manifest["corrections"]
    (folder / "manifest.json").write_text(json.dumps(manifest))


def forget_traces():
    keeping.forget()
    stage._traced.cache_clear()


@pytest.mark.slow
def test_only_a_folder_that_the_correction_changes_is_not_extended(tmp_path, monkeypatch):
    design = study(0.0)
    first = next(number for number in range(2000) if by_the_rule(design.data(replicate=number).columns)[2])
    assert first > 32  # beyond those that are always run again
    with monkeypatch.context() as patch:
        patch.setattr(partialling, "_MOST_EXCESS", np.inf)
        forget_traces()
        as_before_the_correction(tmp_path / "same", study(0.0), first)
        as_before_the_correction(tmp_path / "changed", study(0.0), first + 1)
    forget_traces()
    assert_frame_equal(
        study(0.0).run(first + 9, out=tmp_path / "same").replicates(), design.run(first + 9).replicates()
    )
    with pytest.raises(gj.DataError, match="corrects the leverages and df"):
        study(0.0).run(first + 9, out=tmp_path / "changed")
    assert len(gj.read_run(tmp_path / "changed").replicates()) == 2 * (first + 1)
