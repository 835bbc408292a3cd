"""Fitted means in formulas, settings that are functions, and cumulative weights, beside dense equations."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit, logit

import gee_jax as gj
from tests import samples
from tests.dense import columns, m_estimate
from tests.samples import mean_of

D = samples.visits(1, 40).assign(g=lambda d: np.array(["u", "v"])[d.index % 2], year=lambda d: d["w"] + 2018)
X, (Y, A, W, EVENT) = samples.design(D), (D[name].to_numpy() for name in ("y", "a", "w", "event"))
PS = gj.Regression("event ~ x + a", family="binomial", nuisance=True, at={"on": {"a": 1}})


def assert_matches(fit, later):
    """`later(t, p, on)` gives the equations that follow `PS`, from its fitted means."""

    def psi(t):
        p = expit(X @ t[:3])
        return np.hstack([X * columns(EVENT - p), later(t[3:], p, expit(columns(1, D["x"], 1) @ t[:3]))])

    theta, errors = m_estimate(psi, [0.3, 0.5, -0.4, *fit.coef + 0.01], D["id"])
    assert_allclose([fit.coef, fit.se()], [theta[3:], errors[3:]], 1e-6)


def test_a_fitted_mean_in_interactions_arithmetic_and_settings_whatever_the_order_of_blocks():
    settings = {"s": {"ps": 0.5, "g": "v", "w": lambda row: row["w"] + 1}}
    out = gj.Regression("y ~ ps * g + I(w - `ps.on`)", at=settings)
    fit = gj.fit(gj.stack(out=out, mean=mean_of("out.s"), ps=PS), D, cluster="id")
    assert fit.block("out").coef.index.tolist() == ["Intercept", "ps", "g[T.v]", "I(w - `ps.on`)", "ps:g[T.v]"]

    def later(t, p, on):
        x = columns(1, p, D["g"] == "v", W - on, p * (D["g"] == "v"))
        return columns(*(x.T * (Y - x @ t[:5])), columns(1, 0.5, 1, W + 1 - on, 0.5) @ t[:5] - t[5])

    assert_matches(fit, later)
    with pytest.raises(gj.DataError, match="does not apply"):
        fit.block("out").cov("model")


@pytest.mark.slow
def test_a_fitted_mean_as_an_offset_and_beside_a_calendar_year():
    targeted = gj.Regression(
        "event ~ year + ps + offset(np.log(ps.on / (1 - ps.on)))", family="binomial", where="t > 1"
    )
    fit = gj.fit(gj.stack(ps=PS, targeted=targeted), D, cluster="id")

    def later(t, p, on):
        x = columns(1, W, p)
        return x * columns((D["t"] > 1) * (EVENT - expit(x @ t + logit(on))))

    centred = fit.transform(lambda t: t["targeted"].at[0].add(2018 * t["targeted"][1]))
    assert_matches(centred, later)


@pytest.mark.slow
def test_a_fitted_mean_as_the_response_of_a_gee_and_of_a_custom_regression():
    exact = gj.Regression("I(np.log(ps / (1 - ps))) ~ x + a")
    fit = gj.fit(gj.stack(ps=PS, copy=exact), D, cluster="id")
    assert_allclose([fit.coef, fit.se()], [fit.block("ps").coef, fit.block("ps").se()], 1e-7)
    own = gj.CustomRegression("`ps.on` ~ w", residual=lambda y, eta, row: y - eta)
    fit = gj.fit(gj.stack(own=own, ps=PS), D, cluster="id")
    assert_matches(fit, lambda t, p, on: columns(1, W) * columns(on - columns(1, W) @ t))
    gee = gj.fit(gj.stack(ps=PS, out=gj.Regression("ps ~ w", corr="exchangeable")), D, cluster="id")
    plugged = gj.gee("p ~ w", D.assign(p=gee.fitted()["ps"]), cluster="id", corr="exchangeable")
    assert_allclose([*gee.coef, gee.theta["out.corr"]], [*plugged.coef, plugged.theta["corr"]])


@pytest.mark.slow
@pytest.mark.parametrize("block", ["Cox", "Tobit", "Multinomial", "Quantile"])
def test_any_block_takes_a_fitted_covariate(block):
    left = {"Cox": "Surv(exit, event)", "Tobit": "I(y.clip(0))", "Multinomial": "grade", "Quantile": "y"}[block]
    own = getattr(gj.equations, block)(f"{left} ~ ps + w", **({"lower": 0} if block == "Tobit" else {}))
    chained = gj.fit(gj.stack(ps=PS, own=own), D, cluster="id")
    plugged = gj.fit(own, D.assign(ps=chained.fitted()["ps"]), cluster="id")
    assert_allclose(chained.coef, plugged.coef, 1e-7)
    assert not np.allclose(chained.se(), plugged.se(), 0.02)


@pytest.mark.slow
def test_a_setting_may_read_a_fitted_mean():
    out = gj.Regression("y ~ event * a", at={"natural": {"a": 0, "event": lambda row: row["ps.on"]}})
    fit = gj.fit(gj.stack(ps=PS, out=out, mean=mean_of("out.natural")), D, cluster="id")
    x = columns(1, EVENT, A, EVENT * A)
    assert_matches(fit, lambda t, p, on: columns(*(x.T * (Y - x @ t[:4])), t[0] + t[1] * on - t[4]))


def test_a_function_sets_numbers_factors_and_text_and_hides_no_missing_value():
    rule = {"a": lambda row: row["gap"] > 0, "g": lambda row: 1 - row["g"], "t": lambda row: jnp.minimum(row["t"], 2)}
    d = D.assign(gap=D["x"].mask(D.index == 4))
    fit = gj.fit(gj.Regression("y ~ a + g + C(t)", at={"rule": rule}), d)
    changed = d.assign(a=1 * (d["gap"] > 0), g=d["g"].map({"u": "v", "v": "u"}), t=d["t"].clip(upper=2))
    assert_allclose(fit.fitted()["mean.rule"], fit.predict(changed).frame["estimate"].mask(D.index == 4))


@pytest.mark.slow
def test_a_column_wins_over_a_block_of_its_name_and_so_does_a_variable():
    power = 2  # noqa: F841
    blocks = {"x": gj.Regression("x ~ w", nuisance=True), "power": gj.Regression("w ~ 1", nuisance=True)}
    system, plain = gj.stack(**blocks, y=gj.Regression("y ~ x + I(w**power)")), gj.glm("y ~ x + I(w**2)", D)
    assert_allclose(gj.fit(system, D).se("model"), plain.se("model"))
    solution = gj.solve(system, gj.Clusters({name: D[[name]].to_numpy() for name in "xwy"}))
    assert_allclose(np.diag(gj.covariance(solution, "model")) ** 0.5, plain.se("model"))


def history(theta, row):
    return row["w"] * 0.5 / jnp.where(row["event"] == 1, row["ps"], 1 - row["ps"])


def products(p, by):
    return pd.Series(W * 0.5 / np.where(EVENT == 1, p, 1 - p)).groupby(by).cumprod().to_numpy()


@pytest.mark.sampled
@pytest.mark.parametrize("subject", [None, "g"])
def test_cumulative_weights_in_any_order_of_rows(subject):
    d = D.assign(day=pd.Timestamp("2024-01-01") + pd.to_timedelta(D["t"], "W")).sample(frac=1, random_state=0)
    msm = gj.Regression("y ~ a", weights=gj.cumulative(history, "day", subject=subject), where="t > 1")
    fit, x, by = gj.fit(gj.stack(ps=PS, msm=msm), d, cluster="id"), columns(1, A), [D[n] for n in ("id", subject) if n]
    assert_matches(fit, lambda t, p, on: x * columns(products(p, by) * (D["t"] > 1) * (Y - x @ t)))


@pytest.mark.slow
def test_cumulative_weights_in_risk_sets_stay_within_their_cluster_in_a_bootstrap():
    d = D.assign(start=D["t"] - 1, factor=np.where(D.index == 9, 0, W))
    d["product"] = d.groupby("id")["factor"].cumprod()
    weights = {"function": gj.cumulative(lambda theta, row: row["factor"], "t"), "column": "product"}
    blocks = (gj.equations.Cox("Surv(start, t, event) ~ x", weights=each) for each in weights.values())
    first, second = (gj.fit(block, d.iloc[::-1], cluster="id") for block in blocks)
    for cov in ("sandwich", "jackknife", gj.Bootstrap(20)):
        assert_allclose(first.se(cov), second.se(cov), 1e-7)


def reading(formula, **options):
    return {"ps": PS, "out": gj.Regression(formula, **options)}


FAULTS = {
    "cycle, two → one → two": {"one": gj.Regression("y ~ two"), "two": gj.Regression("x ~ one")},
    "cycle, one → one": {"one": gj.Regression("y ~ one")},
    "cycle, one → two → one": {
        "one": gj.Regression("y ~ 1", weights=lambda theta, row: row["two"]),
        "two": gj.Regression("w ~ x:one"),
    },
    "cycle, out.s → out.s": reading("y ~ a", at={"s": {"a": lambda row: row["out.s"]}}),
    **{
        f"'ps' changes as the equations are solved, so it cannot stand in {term[:2]}": reading(f"y ~ {term}")
        for term in ("bs(ps, df=4)", "ns(ps, knots=[0.5], boundary_knots=[0, 1])", "poly(ps, 2)", "center(ps)")
    },
    r"'ps' changes.*C\(ps > 0.5\)": reading("y ~ C(ps > 0.5)"),
    r"'ps' changes.*ps.mean": reading("y ~ I(ps - ps.mean())"),
    "'g' must hold numbers": reading("y ~ I(ps * (g == 'u'))"),
    "weights must be a column, and 'ps' is a fitted mean": reading("y ~ a", weights="ps"),
    "Unknown column 'ps.of'. Did you mean 'ps.on'": reading("y ~ `ps.of`"),
    "missing values in 'gap'": reading("y ~ I(ps - gap)"),
    "cannot be a fitted mean": {"ps": PS, "out": gj.equations.Tobit("ps ~ x", 0)},
    "one number in each row of 'all'": {"all": gj.equations.Multinomial("grade ~ x"), "out": gj.Regression("y ~ all")},
    "Block 'out' reads row.'one'., which block 'one' cannot give in row 4": {
        "one": gj.Regression("w ~ gap", where="gap.notna()"),
        "out": gj.Regression("y ~ one"),
    },
    "block 'out', .*cannot be told apart": {"one": gj.Regression("w ~ x"), "out": gj.Regression("y ~ one + x")},
    "function for 'g' gives 2.*u = 0, v = 1": reading("y ~ g", at={"s": {"g": lambda row: row["g"] + 1}}),
    "compared with 'u'": reading("y ~ a", at={"s": {"a": lambda row: row["g"] == "u"}}),
    "tied times in cluster.*subject=": reading("y ~ a", weights=gj.cumulative(history, "a")),
    "no function can call it": reading("y ~ a", weights=lambda theta, row: gj.cumulative(history, "t")(theta, row)),
}


@pytest.mark.parametrize("message", FAULTS)
def test_faults(message):
    with pytest.raises(gj.DataError, match=message):
        gj.fit(gj.stack(**FAULTS[message]), D.assign(gap=D["x"].mask(D.index == 4)), cluster="id")


def test_cumulative_weights_need_clusters():
    with pytest.raises(gj.DataError, match="cluster="):
        gj.fit(gj.stack(**reading("y ~ a", weights=gj.cumulative(history, "t"))), D)
