"""Each ready regression beside delicatessen, another peer or a dense formula."""

import pickle

import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from delicatessen import estimating_equations as ee
from numpy.testing import assert_allclose
from scipy import special, stats
from scipy.optimize import linprog

import gee_jax as gj
from gee_jax.equations import AFT, Balance, Beta, Cox, Multinomial, Quantile, Robust, Tobit
from gee_jax.models.special import digamma, log_normal_tail
from tests import samples
from tests.dense import inv, m_estimate

D = samples.visits(1, 40).eval("low = y.clip(-0.5, 1.5)").assign(share=lambda d: special.expit(d["y"]))
X, Y, W = samples.design(D), D["y"].to_numpy(), D["w"].to_numpy()


def aft(distribution):
    sign = np.array([1, 1, 1, -1][: 3 + (distribution != "exponential")])
    return lambda t, w: ee.ee_aft(sign * t, X, D["exit"], D["event"], distribution, w)


# The block, its formula and options, and the peer's equations.
PEERS = {
    "weibull": (AFT, "Surv(exit, event) ~ x + a", {}, aft("weibull")),
    **{
        name: (AFT, "exit ~ x + a", {"distribution": name, "event": "event"}, aft(name))
        for name in ("exponential", "lognormal", "loglogistic")
    },
    "tobit": (
        Tobit,
        "low ~ x + a",
        {"lower": -0.5, "upper": 1.5},
        lambda t, w: ee.ee_tobit(t, X, D["low"], -0.5, 1.5, w),
    ),
    "beta": (Beta, "share ~ x + a", {}, lambda t, w: ee.ee_beta_regression(t, X, D["share"], w)),
    "ate": (Balance, "event ~ x + a", {}, lambda t, w: ee.ee_cbps(t, X, D["event"], w)),
    "att": (Balance, "event ~ x + a", {"estimand": "att"}, lambda t, w: ee.ee_cbps(t, X, D["event"], w, 1)),
    "multinomial": (Multinomial, "grade ~ x + a", {}, lambda t, w: ee.ee_mlogit(t, X, np.eye(3)[D["grade"]], w)),
}


@pytest.mark.sampled
@pytest.mark.parametrize("name", PEERS)
def test_it_solves_delicatessens_equations_with_weights_on_a_subset(name):
    block, formula, options, psi = PEERS[name]
    hidden = D.assign(**{column: D[column].where(D["t"] < 4) for column in ("x", "exit", "low", "share", "grade")})
    fit = gj.fit(block(formula, weights="w", where="t < 4", **options), hidden, cluster="id")
    weights = W * (D["t"] < 4).to_numpy()
    assert_allclose([fit.coef, fit.se()], m_estimate(lambda t: psi(t, weights).T, fit.coef + 0.02, D["id"]), 1e-6)


def test_a_likelihood_has_its_model_based_errors_and_predictions():
    fit, peer = gj.fit(Multinomial("grade ~ x + a"), D), sm.MNLogit(D["grade"], X).fit(disp=0, tol=1e-12)
    assert_allclose([fit.coef, fit.se("model")], [np.ravel(each, "F") for each in (peer.params, peer.bse)], 1e-6)
    assert_allclose(fit.fitted()[["mean[0]", "mean[1]", "mean[2]"]], peer.predict(), 1e-6)
    model = gj.multinomial_gee("grade ~ x + a", D.reset_index(), cluster="index", association="independence")
    assert_allclose(fit.effects("a").se(), model.effects("a").se(), 1e-6)
    assert_allclose(fit.predict().frame["conf_low"], model.predict().frame["conf_low"], 1e-6)


@pytest.mark.slow
def test_a_model_for_the_scale():
    fit = gj.fit(Tobit("low ~ x + a", -0.5, 1.5, scale="~ a", offset="w"), D)

    def log_likelihood(t):
        normal = stats.norm(X @ t[:3] + W, np.exp(t[3] + t[4] * D["a"]))
        return np.select([Y <= -0.5, Y >= 1.5], [normal.logcdf(-0.5), normal.logsf(1.5)], normal.logpdf(Y))

    scores = [
        (log_likelihood(fit.coef.values + h) - log_likelihood(fit.coef.values - h)) / 2e-6 for h in 1e-6 * np.eye(5)
    ]
    assert_allclose(fit.scores, np.transpose(scores), atol=1e-7)
    assert np.abs(fit.scores.sum(0)).max() < 1e-7
    assert fit.anova().frame.index.tolist() == ["x", "a", "log_scale.a"]
    assert_allclose(fit.predict().frame["estimate"], X @ fit.coef[:3] + W)
    assert_allclose(fit.residuals(), D["low"] - X @ fit.coef[:3] - W)


@pytest.mark.sampled
@pytest.mark.parametrize(("loss", "weights"), [("huber", None), ("tukey", "w")])
def test_robust_regression_solves_proposal_2(loss, weights):
    y, w = Y + 30 * (D.index % 11 == 0), W / W.mean() if weights else np.ones(len(D))
    fit = gj.fit(Robust("y ~ x + a", loss, weights=weights), D.assign(y=y, w=1e-4 * W), cluster="id")
    norm = sm.robust.norms.HuberT(1.345) if loss == "huber" else sm.robust.norms.TukeyBiweight(4.685)
    expected = stats.norm.expect(lambda z: min(z**2, 1.345**2), epsabs=1e-12, points=[-1.345, 1.345], lb=-12, ub=12)

    def psi(t):
        z, share = (y - X @ t[:3]) / t[3], 1 / D.groupby("id")["id"].transform("size") / 40
        scale = w * (np.minimum(z**2, 1.345**2) - expected) + 3 * expected * t[4] * share
        return np.column_stack([X * (w * norm.psi(z))[:, None], scale, w - t[4]])

    theta, errors = m_estimate(psi, [0.3, 0.5, -0.4, fit.theta["scale"], 1], D["id"])
    assert_allclose([*fit.coef, fit.theta["scale"], *fit.se()], [*theta[:4], *errors[:3]], 1e-6)


def least_check_loss(x, y, q, w):
    n, p = x.shape
    costs, bounds = np.r_[np.zeros(p), q * w, (1 - q) * w], [(None, None)] * p + [(0, None)] * (2 * n)
    return linprog(costs, A_eq=np.c_[x, np.eye(n), -np.eye(n)], b_eq=y, bounds=bounds)


def test_a_quantile_is_the_exact_solution_under_estimated_weights_and_later_blocks_see_it():
    system = gj.stack(
        middle=Quantile("y ~ x + a", 0.3, weights=lambda theta, row: 1 + row["ps"], at={"on": {"a": 1}}),
        ps=gj.Regression("event ~ x", family="binomial", nuisance=True),
        on=gj.Equation(lambda theta, row: row["middle.on"] - theta["on"], 0.0),
    )
    fit = gj.fit(system, D, cluster="id")
    beta = least_check_loss(X, Y, 0.3, 1 + sm.Logit(D["event"], X[:, :2]).fit(disp=0).predict()).x[:3]
    assert_allclose(fit.coef, [*beta, beta @ [1, D["x"].mean(), 1]], 1e-9)


def test_a_quantile_of_tied_values_has_no_density():
    with pytest.warns(gj.InferenceWarning, match="many values are tied"):
        fit = gj.fit(Quantile("count ~ x + a", 0.1), D, cluster="id")
    assert any("cov='bootstrap'" in note for note in fit.summary("auto").notes)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::gee_jax.InferenceWarning")
@pytest.mark.parametrize("q", [0.1, 0.5, 0.8])
def test_a_quantile_has_the_least_loss_with_ties_and_heavy_tails(q):
    for y in (D["count"], np.exp(4 * Y), Y.clip(0), 1e6 + 1e-3 * Y):
        residuals = y - X @ gj.fit(Quantile("y ~ x + a", q), D.assign(y=y)).coef
        least = least_check_loss(X, y - np.median(y), q, np.ones(len(D))).fun
        assert_allclose(residuals @ (q - (residuals < 0)), least, 1e-6)


@pytest.mark.slow
def test_a_quantiles_errors_are_near_those_of_normal_theory_on_many_rows():
    x, noise = np.random.default_rng(0).normal(size=(2, 30_000))
    fit = gj.fit(Quantile("y ~ x", 0.75), {"x": x + 2020, "y": x + noise})
    assert_allclose(fit.se()["x"], (0.75 * 0.25 / 30_000) ** 0.5 / stats.norm.pdf(stats.norm.ppf(0.75)), 0.2)
    assert (np.abs(fit.residuals()) < 1e-9).sum() == 2


@pytest.mark.sampled
@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_a_cox_blocks_influences_are_the_effects_of_each_clusters_weight(ties):
    """Through the propensity, and through the risk sets. A weight of zero takes its row out of the ties."""
    d = D.assign(entry=D["exit"] // 3, s=D["t"] % 2, kept=D.index % 9 > 0)
    formula = "Surv(entry, exit, event) ~ a + w + strata(s)"

    def weight(theta, row):
        return row["kept"] / abs(1 - row["a"] - row["ps"])

    ps = gj.Regression("a ~ x", family="binomial", nuisance=True)
    fit = gj.fit(gj.stack(ps=ps, hazard=Cox(formula, ties, weights=weight)), d, cluster="id")

    def refitted(counts):
        p = sm.GLM(d["a"], X[:, :2], sm.families.Binomial(), freq_weights=counts).fit(tol=1e-14).predict()
        weights = counts * weight(None, d.assign(ps=p))
        return gj.cox(formula, d.assign(both=weights), sampling_weights="both", ties=ties).coef

    assert_allclose(fit.coef, refitted(np.ones(len(d))))
    if ties == "breslow":  # Efron's score residuals are not quite the effects of weights
        for cluster in (0, 7, 22):
            step = 1e-4 * (d["id"] == cluster)
            change = (refitted(1 + step) - refitted(1 - step)) / 2e-4
            assert_allclose(inv(fit.bread) @ fit.scores[cluster], change, 2e-4, 1e-7)


@pytest.mark.slow
def test_a_cox_block_alone_is_the_model():
    d = D.assign(year=D["x"] + 2018, g=D["t"].astype(str) + "th")
    fit = gj.fit(Cox("Surv(exit, event) ~ year + g", where="count > 0", at={"s": {"g": "2th"}}), d, cluster="id")
    model = gj.cox("Surv(exit, event) ~ year + g", d.query("count > 0"), cluster="id")
    assert_allclose([fit.coef, fit.se(), fit.se("model")], [model.coef, model.se(), model.se("model")], 1e-6)
    assert_allclose(fit.anova(df="normal").frame, model.anova(df="normal").frame, 1e-6)
    small = gj.fit(Cox("Surv(exit, event) ~ x + a", at={"s": {"a": 1}}), D)
    assert_allclose(small.fitted()["mean.s"], np.exp(D["x"] * small.coef["x"] + small.coef["a"]))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_the_likelihoods_start_from_awkward_data(seed):
    """A strong covariate under heavy censoring leaves least squares where the likelihood is not concave."""
    rng = np.random.default_rng(seed)
    y = [3, 10, 30][seed % 3] * D["x"] + rng.normal(size=len(D))
    limit, mean = y.quantile([0.3, 0.8][seed % 2]), special.expit(2 * D["x"] - 1)
    d = D.assign(y=1000 * (y - limit).clip(0), t=np.exp(5 - y.clip(limit) / 10), e=y > limit, year=D["x"] + 2018)
    d["share"] = rng.beta(mean * 5000, (1 - mean) * 5000)
    slopes = {Tobit("y ~ year", 0): 1000 * [3, 10, 30][seed % 3], Beta("share ~ year"): 2}
    slopes |= {AFT("Surv(t, e) ~ year", name): -[0.3, 1, 3][seed % 3] for name in ("lognormal", "weibull")}
    for block, slope in slopes.items():
        assert_allclose(gj.fit(block, d).coef["year"], slope, 0.3)


def test_digamma():
    x = np.geomspace(1e-6, 1e9, 60)
    assert_allclose(jax.jvp(digamma, (x,), (1 + 0 * x,)), [special.digamma(x), special.polygamma(1, x)], 1e-13)


def test_the_normal_tail_and_its_slopes():
    z, slope = np.r_[-40, -5:30:0.7, 60], jax.grad(log_normal_tail)
    hazard = np.sqrt(2 / np.pi) / special.erfcx(z / 2**0.5)
    assert_allclose(jax.vmap(slope)(z), -hazard, 1e-12)
    assert_allclose(jax.vmap(jax.grad(slope))(z), hazard * (z - hazard), 1e-8)


FAULTS = {
    "'y' is -.* in row.*must lie between 0 and inf": Tobit("y ~ x", 0),
    "Every row is censored.*lower=": Tobit("I(0 * y) ~ x", 0),
    "There are no events": AFT("Surv(exit, 0 * event) ~ x"),
    "must be a time above zero": AFT("Surv(exit - 1, event) ~ x"),
    "event must name": AFT("exit ~ x"),
    r"cannot take Surv\(t, exit": AFT("Surv(t, exit, event) ~ x"),
    "no events": Cox("Surv(exit, 0 * event) ~ x"),
    "strictly between 0 and 1": Beta("event ~ x"),
    "No weights can balance.*'y' the arms do not overlap": Balance("I(y > 0) ~ y + w"),
    "No weights can balance.*'far' the treated rows' mean": Balance("a ~ far", "att"),
    "No row is control": Balance("a ~ x", where="a == 1"),
    "must lie between 0 and 1": Balance("grade ~ x"),
    "fit the response exactly": Robust("I(2 * x) ~ x"),
    "terms fit the response exactly": Quantile("I(2 * x) ~ x"),
    "The terms fit the response exactly": Tobit("I(2 * x) ~ x", -99, scale="~ a"),
    "missing values in 'gap'": Quantile("y ~ gap"),
    "needs two levels": Multinomial("I(0 * a) ~ x"),
}


@pytest.mark.parametrize("message", FAULTS)
def test_faults_name_their_block(message):
    d = D.assign(far=D["x"] + 3.5 * D["a"], gap=D["x"].mask(D.index == 3))
    with pytest.raises(gj.DataError, match=f"Block 'own': .*{message}"):
        gj.fit(gj.stack(own=FAULTS[message]), d)


@pytest.mark.sampled
@pytest.mark.parametrize("block", [AFT("Surv(exit, event * a) ~ x + a"), Tobit("I(a * abs(y)) ~ x + a", 0)], ids=str)
def test_an_arm_that_is_all_censored_is_named(block):
    with pytest.raises(gj.ConvergenceError, match=r"block 'own', .*'a' ran away"):
        gj.fit(gj.stack(own=block), D)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Quantile("y ~ x", 50), "between 0 and 1"),
        (lambda: Robust("y ~ x", "hubert"), "Did you mean 'huber'"),
        (lambda: Robust("y ~ x", k=0), "positive"),
        (lambda: Tobit("y ~ x"), "needs a limit"),
        (lambda: Tobit("y ~ x", 1, 0), "lower the smaller"),
        (lambda: AFT("t ~ x", "exponential", scale="~ x"), "no scale"),
        (lambda: Beta("y ~ x", "y ~ x"), "nothing on the left"),
        (lambda: Balance("a ~ x", "ato"), "Unknown estimand"),
        (lambda: Cox("t ~ x", "exact"), "Unknown tie rule"),
    ],
)
def test_bad_arguments(make, message):
    with pytest.raises(gj.DataError, match=message):
        make()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["weibull", "multinomial", "ate"])
def test_a_saved_fit_predicts_and_a_pickled_one_refits(name, tmp_path):
    block, formula, options, _ = PEERS[name]
    (fit := gj.fit(block(formula, **options), D, cluster="id")).save(tmp_path / "fit.gj")
    loaded = gj.load(tmp_path / "fit.gj")
    pd.testing.assert_frame_equal(loaded.predict(D.head()).frame, fit.predict(D.head()).frame)
    pd.testing.assert_frame_equal(loaded.fitted(), fit.fitted())
    assert_allclose(loaded.effects("a").se("kc"), fit.effects("a").se("kc"))
    assert_allclose(pickle.loads(pickle.dumps(fit)).se("jackknife"), fit.se("jackknife"))


@pytest.mark.slow
def test_a_chained_quantile_has_the_error_of_the_ratio_that_it_equals():
    frame = samples.visits(2, 150).eval("dose = 0.06 * w + 0.3 * sin(index)").eval("y = y + 2 * w")
    first = gj.Regression("dose ~ x + w")
    chain = gj.fit(gj.stack(f=first, m=Quantile("y ~ f + x")), frame, cluster="id")
    apart = gj.fit(gj.stack(f=first, m=Quantile("y ~ w + x")), frame, cluster="id")
    ratio = apart.transform(lambda theta: theta["m.w"] / theta["f.w"])
    assert 2 < apart.coef["f.w"] / apart.se()["f.w"] < 5  # weak enough for the product of the stages to bend
    assert_allclose(chain.coef["m.f"], ratio.coef, 1e-7)
    assert_allclose(chain.se()["m.f"], ratio.se(), 0.06)


def test_tukeys_loss_ends_where_reweighting_does_and_not_between_two_minima():
    year = np.arange(50.0, 74)
    calls = 0.11 * year - 5 + 0.1 * np.sin(year) + ((year > 63) & (year < 70)) * (1.9 * year - 112)
    x, cut = np.column_stack([np.ones(24), year]), 1.345
    expected = stats.norm.expect(lambda z: min(z**2, cut**2), lb=-9, ub=9, points=[-cut, cut])
    beta = np.linalg.lstsq(x, calls)[0]
    scale = 1.4826 * np.median(abs(calls - x @ beta))
    for _ in range(2000):
        residuals = calls - x @ beta
        scale = np.sqrt(np.minimum(residuals**2, (cut * scale) ** 2).sum() / (22 * expected))
        roots = 1 - np.minimum((residuals / scale / 4.685) ** 2, 1)
        beta = np.linalg.lstsq(x * roots[:, None], calls * roots)[0]
    assert_allclose(gj.fit(Robust("calls ~ year", "tukey"), {"calls": calls, "year": year}).coef, beta, 1e-6)


def own_chance(formula):
    def weight(theta, row):
        return 1 / row["ps"][row["arm"]]

    return gj.stack(ps=Multinomial(formula, nuisance=True), out=gj.Regression("y ~ x", weights=weight))


@pytest.mark.sampled
@pytest.mark.filterwarnings("ignore::gee_jax.InferenceWarning")
@pytest.mark.parametrize(
    ("system", "columns", "words"),
    [
        (Tobit("v ~ x", upper=0.6932), {"v": Y.clip(max=np.log(2))}, "just inside a limit"),
        (Cox("Surv(exit, end) ~ x"), {"end": np.where(D["event"], "Died", "Survived")}, "'Survived', is taken for"),
        (Quantile("v ~ x"), {"v": 1.0 * (Y > 1.5)}, "many values are tied"),
        (own_chance("arm ~ x"), {"arm": D["grade"] + 1}, "out of range"),
        (own_chance("C(arm, levels=[2, 0, 1]) ~ x"), {"arm": D["grade"]}, "chances in the order 2, 0, 1"),
    ],
)
def test_what_would_be_a_plausible_wrong_number_gets_a_warning(system, columns, words):
    with pytest.warns(gj.InferenceWarning, match=words):
        gj.fit(system, D.assign(**columns), cluster="id")


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: Quantile("y ~ x", tau=0.2), "calls that q="),
        (lambda: Quantile("y ~ x", D), "not a DataFrame"),
        (lambda: Tobit("y ~ x", 0, data=D), "holds no data"),
        (lambda: AFT("Surv(t, e) ~ x", scale=1), "takes a formula"),
        (lambda: gj.fit(Robust("y ~ x + a"), D.assign(y=Y * (Y > 1.8)), cluster="id"), "scale falls to zero"),
    ],
)
def test_the_habits_of_r_are_explained(make, words):
    with pytest.raises(gj.DataError, match=words):
        make()


def test_an_exact_quantile_needs_no_steps_of_the_search():
    hurried = gj.fit(Quantile("y ~ x + a"), D, cluster="id", max_steps=1)
    assert_allclose(hurried.coef, least_check_loss(X, Y, 0.5, np.ones(len(D))).x[:3], 1e-9)
    assert_allclose(hurried.se(), gj.fit(Quantile("y ~ x + a"), D, cluster="id").se(), 0.15)
