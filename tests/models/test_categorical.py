import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import special
from statsmodels.miscmodels.ordinal_model import OrderedModel

import gee_jax as gj
from gee_jax.models.categorical import uniform_scores, with_margins
from tests import dense, samples

FRAME = samples.visits()
WORDS = FRAME["grade"].map({0: "none", 1: "mild", 2: "bad"})


def proportional_fit(table, first, second):
    for _ in range(3000):
        table = table * (first / table.sum(1))[:, None]
        table = table * second / table.sum(0)
    return table


@pytest.mark.parametrize("link", ["logit", "probit"])
def test_two_levels_under_independence_are_the_binomial_gee(link):
    ordinal = gj.ordinal_gee("event ~ x + a", FRAME, cluster="id", link=link, association="independence")
    binary = gj.gee("event ~ x + a", FRAME, cluster="id", family="binomial", link=link)
    assert list(ordinal.coef.index) == ["0|1", "x", "a"]
    assert_allclose(ordinal.coef * [-1, 1, 1], binary.coef, rtol=1e-8)
    assert_allclose(*(fit.summary("kc").frame[["std_error", "df"]] for fit in (ordinal, binary)), rtol=1e-7)
    higher = ordinal.predict().frame.query("level == 1").drop(columns="level")
    assert_allclose(*(frame[["estimate", "std_error", "df"]] for frame in (higher, binary.predict().frame)), rtol=1e-7)


def test_under_independence_they_are_maximum_likelihood():
    from scipy.stats import gumbel_l

    ordinal = gj.ordinal_gee("grade ~ x + a", FRAME, cluster="id", link="cloglog", association="independence")
    peer = OrderedModel(FRAME["grade"], FRAME[["x", "a"]], distr=gumbel_l).fit(method="newton", disp=False)
    assert_allclose(ordinal.predict().frame.pivot(columns="level", values="estimate"), peer.predict(), rtol=1e-5)
    peer = sm.MNLogit(FRAME["grade"], samples.design(FRAME)).fit(disp=False)
    nominal = samples.fit_model("multinomial_gee", FRAME)
    assert list(nominal.coef.index[2:4]) == ["1.a", "2.Intercept"]
    assert_allclose(
        [nominal.coef, nominal.se("model")], [np.ravel(each, "F") for each in (peer.params, peer.bse)], 1e-6
    )


def ordinal_chances(theta, x):
    return np.diff(special.expit(theta[None, :2] - (x[:, 1:] @ theta[2:])[:, None]), prepend=0, append=1)


def nominal_chances(theta, x):
    return special.softmax(x @ np.column_stack([np.zeros(3), theta.reshape(2, 3).T]), axis=1)


@pytest.mark.parametrize(
    ("function", "chances", "scores"),
    [
        (gj.ordinal_gee, ordinal_chances, np.outer([1, 2, 3], [1, 2, 3])),
        (gj.multinomial_gee, nominal_chances, np.eye(3)),
    ],
)
def test_local_odds_ratios_equal_their_definition_with_unbalanced_visits(function, chances, scores):
    fit = function("grade ~ x + a", FRAME, cluster="id", time="t")
    wide, theta = FRAME.pivot(index="id", columns="t", values="grade"), fit.coef.to_numpy()
    cells = pd.DataFrame(
        {"pair": f"{s}{t}", "a": a, "b": b, "s": scores[a, b], "n": ((wide[s] == a) & (wide[t] == b)).sum()}
        for (s, t), a, b in itertools.product(itertools.combinations(wide, 2), range(3), range(3))
    )
    strength = smf.glm("n ~ pair * (C(a) + C(b)) + s", cells, family=sm.families.Poisson()).fit().params["s"]
    assert_allclose(fit.theta["association"], strength, rtol=1e-6)
    for place, (_, rows) in enumerate(list(FRAME.groupby("id"))[:4]):
        x, size = samples.design(rows), len(rows)
        pi, steps = chances(theta, x), 1e-6 * np.eye(len(theta))
        d = np.column_stack([(chances(theta + e, x) - chances(theta - e, x))[:, :2].ravel() / 2e-6 for e in steps])
        joint = [
            [
                np.diag(pi[j]) if j == k else proportional_fit(np.exp(strength * scores), pi[j], pi[k])
                for k in range(size)
            ]
            for j in range(size)
        ]
        v = np.block([[(joint[j][k] - np.outer(pi[j], pi[k]))[:2, :2] for k in range(size)] for j in range(size)])
        residuals = (np.eye(3)[rows["grade"]] - pi)[:, :2].ravel()
        assert_allclose(fit.scores[place], d.T @ dense.inv(v) @ residuals, atol=1e-6)
        assert_allclose(fit.omegas[place], d.T @ dense.inv(v) @ d, atol=1e-6)


@pytest.mark.parametrize(("levels", "strength"), [(5, 6.0), (4, -2.0), (10, 1.0)])
def test_tables_meet_their_margins_under_a_strong_association(levels, strength):
    first, second = np.random.default_rng(0).dirichlet(np.full(levels, 0.5), (2, 50)).transpose(0, 2, 1)
    cells = np.asarray(with_margins(strength * uniform_scores(levels), first, second))
    assert_allclose([cells.sum(1), cells.sum(0)], [first, second], rtol=1e-7)
    assert_allclose(np.diff(np.diff(np.log(cells), axis=0), axis=1), strength)


def test_levels_may_be_declared_in_several_ways():
    order, expected = ["none", "mild", "bad"], samples.fit_model("ordinal_gee", FRAME)
    for formula, column in [
        ("grade", pd.Categorical(WORDS, order, ordered=True)),
        (f"C(grade, levels={order})", WORDS),
    ]:
        fit = samples.fit_model("ordinal_gee", FRAME.assign(grade=column), f"{formula} ~ x + a")
        assert_allclose(fit.coef, expected.coef)
        assert_allclose(fit.test("mild|bad - none|mild").frame["estimate"], np.diff(expected.coef[:2]))
    against_mild = samples.fit_model("multinomial_gee", FRAME.assign(grade=WORDS), "relevel(grade, 'mild') ~ 1")
    counts = WORDS.value_counts()
    assert_allclose(
        against_mild.coef[["bad.Intercept", "none.Intercept"]], np.log(counts[["bad", "none"]] / counts["mild"])
    )


def test_predictions_keep_the_rows_and_allow_for_a_change_of_coordinates():
    near, far = (samples.fit_model("ordinal_gee", FRAME.assign(x=FRAME["x"] + shift)) for shift in (0, 1e6))
    new = pd.DataFrame({"x": [0.5, np.nan, -1], "a": 1}, index=list("cab"))
    table = near.predict(new).frame
    assert list(table.index) == list("cccaaabbb") and table.loc["a", "estimate"].isna().all()
    assert_allclose(table.loc["c", "estimate"], ordinal_chances(near.coef.to_numpy(), np.array([[1, 0.5, 1]]))[0])
    assert_allclose(far.predict(new.assign(x=new["x"] + 1e6)).frame.iloc[:, 1:], table.iloc[:, 1:], rtol=1e-6)
    assert_allclose(far.coef[:2], near.coef[:2] + 1e6 * near.coef["x"])


@pytest.mark.parametrize(
    ("function", "changes", "message"),
    [
        (gj.ordinal_gee, {"grade": WORDS}, "no known order"),
        (gj.ordinal_gee, {"grade": WORDS.astype("category")}, "no known order"),
        (gj.ordinal_gee, {"grade": pd.Categorical(FRAME["grade"], range(4))}, "level 3 of 'grade' never occurs"),
        (gj.multinomial_gee, {"grade": pd.Categorical(WORDS, ["x", *set(WORDS)])}, "level 'x' of 'grade' never"),
        (gj.ordinal_gee, {"grade": FRAME["y"]}, "over the limit of 30"),
        (gj.ordinal_gee, {"grade": np.maximum(FRAME["grade"], 2 * FRAME["a"])}, "'a' ran away.*separation"),
        (gj.multinomial_gee, {"grade": FRAME["grade"].clip(upper=2 - FRAME["a"])}, "'2.a' ran away.*separation"),
        (gj.ordinal_gee, {"t": FRAME["t"] // 2}, "tied times"),
        (gj.ordinal_gee, {"grade": FRAME["id"] % 3}, "nearly always agree"),
    ],
)
def test_unusable_responses_are_explained(function, changes, message):
    with pytest.raises((gj.DataError, gj.ConvergenceError), match=message):
        function("grade ~ x + a", FRAME.assign(**changes), cluster="id", time="t")


@pytest.mark.slow
def test_a_study_recovers_the_coefficient_from_the_sampler():
    def generate(key):
        x = jnp.broadcast_to((jnp.arange(60) % 2)[:, None], (60, 3))
        below = jax.nn.sigmoid(jnp.array([[[-1.0, 0.5]]]) - 0.8 * x[..., None])
        chances = jnp.diff(below, prepend=0, append=1)
        return gj.Clusters({"y": gj.random.correlated_ordinal(key, chances, 0.5), "x": 1.0 * x[..., None]})

    row = gj.Study(generate, gj.models.OrdinalGEE(3), {"x": gj.Target([0, 0, 1], 0.8)}).run(400).summary().frame.iloc[0]
    assert row["failed"] == 0 and abs(row["bias"]) < 0.08 and abs(row["coverage"] - 0.95) < 0.035


def test_the_sampler_has_exact_margins_and_refuses_what_is_no_distribution():
    draws = np.asarray(gj.random.correlated_ordinal(jax.random.key(0), [0.5, 0.2, 0.3], 0.5, (40_000, 2)))
    assert_allclose(np.bincount(draws.astype(int).ravel()) / draws.size, [0.5, 0.2, 0.3], atol=0.008)
    assert_allclose((draws == 0).all(1).mean(), 1 / 3, atol=0.008)  # Sheppard's formula
    with pytest.raises(gj.DataError, match="add up to 1"):
        gj.random.correlated_ordinal(jax.random.key(0), [0.5, 0.2], 0.5, (4, 2))
