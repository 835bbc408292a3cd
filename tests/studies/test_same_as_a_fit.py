"""A replicate equals `gj.fit` on the same data, or both refuse."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gee_jax as gj
from gee_jax.blocks.pilot import adapted, why_refused
from gee_jax.engine.joint_problem import bind
from gee_jax.formulas.sample import read_sample
from gee_jax.studies.replay import concerns_of
from gee_jax.sweep.snapshot import Snapshot
from tests.samples import mean_of, plan_of

K, N = 24, 4
CLUSTER, VISIT = np.indices((K, N))
FIRST_ROW = (CLUSTER == 0) & (VISIT == 0)


def sound_columns(seed):
    rng = np.random.default_rng(seed)
    x, noise = rng.normal(size=(2, K, N))
    y = 0.5 * x + 0.5 * rng.normal(size=(K, 1)) + noise
    columns = {"x": x, "y": y, "u": rng.uniform(size=(K, N)), "g": rng.integers(0, 3, (K, N)), "t": 1.0 * VISIT}
    columns |= {"a": rng.random((K, N)) < 0.5, "i": rng.integers(0, 2, (K, N)), "f": 1.0 * (noise > 0)}
    columns |= {"count": 1.0 * rng.poisson(np.exp(y / 3)), "n": np.full((K, N), 12.0), "w": 0.5 + columns["u"]}
    return columns | {"year": 2020 + VISIT, "period": 1.0 * (VISIT // 2), "real": np.ones((K, N), bool)}


def put(name, value, rows=FIRST_ROW):
    return lambda columns: {name: np.where(rows, value, columns[name])}


def times(*visits):
    return put("t", np.array(visits)[VISIT], True)


def keep(rows):
    return put("real", rows, True)


class Case(NamedTuple):
    system: object
    target: str
    fitted: list  # changes to sound data that a fit accepts
    refused: list  # and those that it refuses
    always: object = lambda columns: {}
    methods: tuple = ("fg/clusters",)


CASES = {
    "ar1 at months": Case(
        gj.Regression("y ~ I(x > 0)", corr="ar1", time="t"),
        "I(x > 0)",
        [times(0, 1.5, 9, 24), keep(CLUSTER % 4 != VISIT)],
        [put("x", np.nan), put("x", np.inf), put("t", 6), put("t", np.nan), lambda c: {"y": 0.1 + (c["x"] > 0)}],
        times(0, 6, 12, 18),
    ),
    "calendar years": Case(
        gj.stack(
            out=gj.Regression("y ~ year + I(year**2) + a", at={"next": {"year": 2024}}, weights="w"),
            mean=mean_of("out.next"),
        ),
        "out.I(year ** 2)",
        [put("w", 0.0, CLUSTER < 3), put("w", 0.0)],
        [put("year", 2020 + VISIT % 2, True), put("w", -1.0), put("w", np.nan)],
        methods=("fg/clusters", "kc_stack/welch"),
    ),
    "unstructured at weeks": Case(
        gj.Regression("y ~ ns(x, knots=[0], boundary_knots=[-1, 1]) + I(g & i)", corr="unstructured", time="t"),
        "ns(x, knots=[0], boundary_knots=[-1, 1])[2]",
        [keep(VISIT != 2)],
        [put("t", 4), keep((VISIT < 3) | (CLUSTER < 1))],
        times(0, 4, 8, 26),
    ),
    "trials": Case(
        gj.Regression("count ~ ifelse(x > 0, u, 0)", family="binomial", trials="n", where="g != 2", time="t"),
        "Intercept",
        [
            lambda c: put("x", np.nan, c["g"] == 2)(c),
            lambda c: put("n", 0.0, (c["count"] == 0) & (VISIT == 0))(c),
        ],
        [
            lambda c: put("n", 0.0, VISIT == 0)(c),
            lambda c: {"count": c["count"] / 12},
            put("t", np.nan, VISIT == 0),
            put("count", 13.0, VISIT == 0),
        ],
    ),
    "ar1": Case(
        gj.Regression("y ~ x", corr="ar1", time="t"), "x", [times(3, 2, 0, 7), keep(VISIT == 0)], [put("t", 1)]
    ),
    "exchangeable": Case(
        gj.Regression("count ~ a", family="poisson", corr="exchangeable"),
        "a",
        [keep(VISIT == 0)],
        [keep((VISIT == 0) | ((VISIT == 1) & (CLUSTER < 2))), lambda c: {"count": 2.0 + c["a"]}, put("count", -1.0)],
    ),
    "m-dependent": Case(
        gj.Regression("f ~ x", corr="m-dependent", time="t"),
        "x",
        [times(0, 1, 5, 6)],
        [times(0, 6, 12, 18), put("t", 1)],
    ),
    "mmrm": Case(
        gj.Regression("y ~ x", corr="mmrm", time="t", where="g != 2"),
        "x",
        [keep(VISIT != 2), keep((VISIT < 2) | (CLUSTER % 4 > 0))],
        [put("t", 4, VISIT == 0)],
        times(0, 4, 8, 26),
    ),
    "decay": Case(
        gj.Regression("count ~ x", family="negative_binomial", corr="decay", subcluster="period"),
        "x",
        [put("period", 7.5, VISIT > 1), keep(CLUSTER % 4 != VISIT), lambda c: {"count": 1 + c["f"]}],
        [put("period", 0.0, True), put("period", np.nan)],
    ),
    "cohort": Case(
        gj.Regression("y ~ x", corr="cohort", subcluster="period", subject="t"),
        "x",
        [keep(CLUSTER % 4 != VISIT), times(0, 1, 2, 3)],
        [put("t", 1), put("t", np.nan)],
        times(0, 1, 0, 1),
    ),
    "fixed": Case(
        gj.Regression("y ~ x", corr=0.5 + 0.5 * np.eye(4), time="t"),
        "x",
        [keep(CLUSTER % 4 != VISIT)],
        [keep(VISIT < 3), put("t", 2)],
        times(1, 2, 3, 4),
    ),
    "nested": Case(
        gj.Regression("y ~ x", corr="nested", subcluster="period", where=lambda row: row["u"] > 0.1),
        "x",
        [put("period", 1.0 * VISIT, True)],
        [put("period", np.nan, VISIT == 0), put("period", 1.0 * VISIT, CLUSTER > 0)],
    ),
    "chain": Case(
        gj.stack(
            out=gj.Regression(
                "`ps.rule` ~ year + ps:u", where="t > 0", weights=gj.cumulative(lambda theta, r: r["ps"] + 0.5, "t")
            ),
            ps=gj.Regression(
                "a ~ x + i", family="binomial", at={"rule": {"i": lambda row: row["w"] > 1}}, nuisance=True
            ),
        ),
        "year",
        [times(7, 2, 0, 3), put("w", np.nan)],
        [put("t", 1), put("w", np.nan, VISIT == 1), put("u", np.nan, VISIT == 1)],
        methods=("kc_stack/welch",),
    ),
    "tobit": Case(
        gj.equations.Tobit("count ~ year + a", lower=0, scale="~ x"),
        "year",
        [],
        [put("count", -1.0), put("count", 0.0, True), lambda c: put("count", 0.0, c["a"])(c), put("x", np.nan)],
    ),
    "aft": Case(
        gj.equations.AFT("Surv(w, f) ~ x", "loglogistic"), "x", [], [put("w", 0.0), put("f", 0.0, True), put("f", 0.5)]
    ),
    "beta": Case(
        gj.equations.Beta("u ~ x", where="g > 0"),
        "x",
        [lambda c: put("u", 1.0, c["g"] == 0)(c)],
        [put("u", 1.0, VISIT == 0)],
    ),
    "balance": Case(
        gj.equations.Balance("f ~ x", "att"),
        "x",
        [],
        [put("f", 0.5), lambda c: {"x": c["x"] + 5 * c["f"]}, put("f", 1.0, True)],
    ),
    "multinomial": Case(
        gj.equations.Multinomial("C(g, levels=[2, 0, 1]) ~ year"),
        "1.year",
        [],
        [put("g", 3), lambda c: {"g": c["g"] % 2}],
    ),
    "cox": Case(
        gj.equations.Cox("Surv(u, w, i) ~ year + C(g, levels=[0, 1, 2]) + strata(period)", weights="count"),
        "year",
        [lambda c: {"w": np.ceil(4 * c["w"]) / 4}],
        [put("u", 2.0, VISIT == 0), put("i", 0, True), put("count", -1.0)],
    ),
}
QUICK = list(CASES)[:2]  # each takes seconds to compile


def generator(data_sets):
    """Draws one of them, and says which."""
    stacked = {name: np.stack([each[name] for each in data_sets]) for name in data_sets[0]}

    def generate(key):
        which = jax.random.randint(key, (), 0, len(data_sets))
        columns = {name: jnp.asarray(values)[which] for name, values in stacked.items()}
        return gj.Clusters({**columns, "which": jnp.full((K, N), which)}, columns["real"])

    return generate


def drawn_in(study, count):
    """Which data set each replicate is. A study's own `data` would trace the generator for every one."""
    snapshot, draws = Snapshot(x64=True), study._each["default"].draws(1)
    return np.array([snapshot.data(draws, number).columns["which"][0, 0] for number in range(count)])


def table_of(columns):
    real = np.asarray(columns["real"])
    return pd.DataFrame({"id": CLUSTER[real], **{name: np.asarray(each)[real] for name, each in columns.items()}})


def changed(seed, *changes):
    columns = sound_columns(seed)
    for change in changes:
        columns |= change(columns)
    return columns


@pytest.mark.filterwarnings("ignore::gee_jax.InferenceWarning")
@pytest.mark.parametrize(
    "name", [name if name in QUICK else pytest.param(name, marks=pytest.mark.slow) for name in CASES]
)
def test_a_replicate_equals_the_fit_or_both_refuse(name):
    case = CASES[name]
    changes = [lambda _: {}] * 4 + case.fitted + case.refused
    data_sets = [changed(seed, case.always, change) for seed, change in enumerate(changes)]
    study = gj.Study(generator(data_sets), case.system, {"b": gj.Target(case.target)}, case.methods)
    found, drawn = study.run(80).replicates(), list(drawn_in(study, 80))
    for which, columns in enumerate(data_sets):
        rows = found[found["replicate"] == drawn.index(which)]
        if which >= len(changes) - len(case.refused):
            with pytest.raises((gj.DataError, gj.ConvergenceError)):
                gj.fit(case.system, table_of(columns), cluster="id")
            assert (rows["failure"] != "").all(), which
            continue
        fit = gj.fit(case.system, table_of(columns), cluster="id")
        for method, (_, row) in zip(case.methods, rows.iterrows(), strict=True):
            expected = fit.test(case.target, *method.split("/")).frame[["estimate", "std_error", "df"]].iloc[0]
            assert_allclose([row["estimate"], row["variance"] ** 0.5, row["df"]], expected, 1e-6, err_msg=str(which))


def bent(x):
    return np.log1p(x**2)


def prepared(regression, columns):
    """The block's names, private columns and start, as a study has them, without compiling a solver."""
    data = gj.Clusters(columns)
    equation = adapted(regression, lambda _: data).blocks()["mean"]

    def prepare(rows):
        own = jax.tree.map(
            lambda each: each.reshape(K * N, *each.shape[2:]), jax.vmap(equation.prepare)(rows, data.mask)
        )
        return own["mean::x"], own["mean::refused"].any()

    return list(equation.names), *jax.jit(prepare)(data.groups[0].columns)


@pytest.mark.parametrize(
    "terms",
    [
        "I(g & i) + I(g | 1) + I(g | a) + I(~g) + I(~i) + I(~f) + I(a & f) + I((g + 1) & 2) + I((x > 0) ^ a)",
        "I(a + (x > 0)) + I(-a) + I(2**-g) + I(g // 2) + I(x % 1) + exp(x > 0) + np.add(x > 0, u > 0.5)",
        "bent(x) + jnp.tanh(x) + I(x.clip(lower=0)) + I(g.isin([0, 2])) + I(x.between(-1, 0)) + I(x.astype(int))",
        "ns(log(u), knots=[-1], boundary_knots=[-3, 0]):a + poly(x, 3, raw=True)",
        "bs(u, knots=c(0.3, 0.6), lower_bound=0, upper_bound=1, include_intercept=True) * C(i, levels=[1, 0])",
        "bs(t, knots=[1], degree=1, lower_bound=0, upper_bound=3) + cc(x, knots=[0], lower_bound=-1, upper_bound=1)",
        "bs(x, lower_bound=-1, upper_bound=1, extrapolation='clip') + cr(u, knots=[0.5], lower_bound=0, upper_bound=1)",
    ],
)
def test_terms_mean_what_they_do_on_a_table(terms, monkeypatch):
    monkeypatch.setattr("gee_jax.formulas.sample.conditioning", lambda *_: None)  # so that terms may share a formula
    columns = sound_columns(0)
    names, design, refused = prepared(gj.Regression(f"y ~ {terms}"), columns)
    sample = read_sample(f"y ~ {terms}", table_of(columns), {}, "raise")
    expected, matrix = sample.build(sample.formula.right)
    assert names == expected.names
    assert_allclose(design, matrix, atol=1e-12)
    assert not refused


def test_operators_and_functions_have_their_plain_values():
    columns = sound_columns(0)
    g, i, x = (columns[name].ravel() for name in "gix")
    design = prepared(gj.Regression("y ~ 0 + I(g & i) + exp(x > 0)"), columns)[1]
    assert_allclose(design, np.column_stack([(g == 1) & (i == 1), np.where(x > 0, np.e, 1)]), 1e-14)


@pytest.mark.parametrize("term", ["I(x & u)", "I(~w)", "bs(x, knots=[0], lower_bound=-1, upper_bound=1)"])
def test_values_that_a_term_cannot_take(term):
    columns, regression = sound_columns(0), gj.Regression(f"y ~ {term}")
    with pytest.raises(gj.DataError, match="Cannot evaluate"):
        gj.fit(regression, table_of(columns), cluster="id")
    _, design, refused = prepared(regression, columns)
    assert refused or np.isnan(design).any()


@pytest.mark.parametrize(
    ("term", "fix"),
    [
        ("ns(x, knots=[0])", "boundary_knots="),
        ("bs(u, df=5, lower_bound=0, upper_bound=1)", "knots="),
        ("cr(u, knots=[0.5], lower_bound=0, upper_bound=1, constraints='center')", "knots="),
        ("poly(x, 2)", "raw=True"),
        ("center(x)", "generator"),
        ("np.cumsum(x)", "generator"),
    ],
)
def test_nothing_is_learnt_from_one_replicate_for_another(term, fix):
    with pytest.raises(gj.DataError, match=f"cannot hold.*{fix}"):
        prepared(gj.Regression(f"y ~ {term}"), sound_columns(0))


def test_times_that_call_for_the_other_ar1_fail_and_say_so():
    regression = CASES["ar1 at months"].system
    data_sets = [changed(0, times(0, 6, 12, 18)), changed(0), changed(0, times(0, 6, 12, 18), put("x", np.nan))]
    study = gj.Study(generator(data_sets), regression, {"b": gj.Target([0, 1])}, ["fg/clusters"])
    which = drawn_in(study, 12)
    assert which[0] == 0
    result = study.run(12)
    assert list(result.replicates()["failure"]) == list(np.array(["", "non_finite", "invalid_data"])[which])
    assert "as corr='car1'" in " ".join(result.summary().notes)
    for kind, message in ((1, "one unit apart.*Use corr='car1'"), (2, "missing values in 'x'")):
        with pytest.raises(gj.DataError, match=message):
            result.replay(replicate=int((which == kind).argmax()))


def test_a_flag_is_told_from_whole_numbers_in_every_replicate():
    regression = gj.Regression("y ~ I(~g)")  # -1 - g of whole numbers, and 1 - g of a flag
    whole, flag = gj.Clusters(changed(0)), gj.Clusters(changed(0, lambda c: {"g": c["i"]}))
    for pilot, other in ((whole, flag), (flag, whole)):
        model = adapted(regression, lambda _, pilot=pilot: pilot)
        starts = [jax.jit(lambda data, model=model: bind(model, data, False)[1])(data) for data in (pilot, other)]
        assert np.isfinite(starts[0]).all()
        assert np.isnan(starts[1]).all()
        assert "whether 'g' holds only 0 and 1" in why_refused(model, other)


def test_a_conditioned_design_is_reported_in_the_users_terms():
    def diagonal(solution):
        return jnp.diag((solution.scores**2).sum(0) / jnp.diag(solution.bread) ** 2)

    def in_2024(theta):
        return theta["mean"] @ jnp.array([1, 2024, 2024**2])

    columns, regression = sound_columns(0), gj.Regression("y ~ year + I(year**2)")
    targets = {"bend": gj.Target([0, 0, 1]), "next": gj.Target(in_2024)}
    study = gj.Study(generator([columns]), regression, targets, ["sandwich/normal", (diagonal, "normal")])
    result, centred = study.run(1), np.polyfit(columns["year"].ravel() - 2024, columns["y"].ravel(), 2)
    found, fit = result.replicates(), gj.fit(regression, table_of(columns), cluster="id")
    assert_allclose(found["estimate"], centred[[0, 0, 2, 2]], 1e-6)
    assert_allclose(found["variance"][:2], [np.asarray(fit.cov(each))[2, 2] for each in ("sandwich", diagonal)], 1e-6)
    assert_allclose(result.replay().coef, fit.coef, 1e-6)


def test_single_precision_leaves_a_design_that_it_would_spoil():
    data, regression = gj.Clusters(sound_columns(0)), gj.Regression("y ~ year + I(year**2)")
    assert adapted(regression, lambda _: data).specification.pilot.basis is not None
    with jax.enable_x64(False):
        assert adapted(regression, lambda _: data).specification.pilot.basis is None


def test_a_study_says_what_a_fit_would_of_its_data():
    columns = changed(0, put("f", np.nan), put("t", 1)) | {"months": np.array([0, 0.5, 1.5, 2.5])[VISIT]}
    models = {"negated": gj.Regression("y ~ x", where="f != 1"), "tied": gj.Regression("y ~ x", corr="ar1", time="t")}
    models["halves"] = gj.Regression("y ~ x", corr="ar1", time="months")
    study = gj.Study(generator([columns]), models, {"x": gj.Target([0, 1])})
    with pytest.warns(gj.InferenceWarning, match="'negated'.*1 row where 'f' is missing"):
        notes = concerns_of({"default": plan_of(study, "default", 1, None, checked=False)})["default"]
    assert "'tied': A fit would refuse" in notes[0]
    assert "tied times" in notes[0]
    assert "fails if its AR(1) correlation is negative" in notes[1]
