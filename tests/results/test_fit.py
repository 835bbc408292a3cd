import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given, settings, strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import gee_jax as gj
from gee_jax.results.hypothesis import parse_hypothesis
from tests import dense, samples

FRAME = samples.visits()
X = samples.design(FRAME)
TERMS = ["Intercept", "a", "ab", "I(a - b)", "g[T.x y]", "a:ab"]


@pytest.mark.parametrize(
    ("text", "rows"),
    [
        ("ab - a = 0", [[0, -1, 1, 0, 0, 0, 0]]),
        ("2*(a + 1) == ab/4 - 1e-1", [[0, 2, -0.25, 0, 0, 0, -2.1]]),
        ("I(a - b) - g[T.x y] = -3", [[0, 0, 0, 1, -1, 0, -3]]),
        ("a = `a:ab` = 1, Intercept", [[0, 1, 0, 0, 0, 0, 1], [0, 0, 0, 0, 0, 1, 1], [1, 0, 0, 0, 0, 0, 0]]),
        ({"ab": 2}, [[0, 0, 2, 0, 0, 0, 0]]),
    ],
)
def test_hypotheses(text, rows):
    parsed = parse_hypothesis(text, TERMS)
    assert_allclose(np.column_stack([parsed.contrasts, parsed.values]), rows)


@pytest.mark.parametrize(
    "text", ["a * ab", "a / 0", "abb", "a - a", "(a", "", "a ab", "__import__('os')", [1, 2], None]
)
def test_faulty_hypotheses(text):
    with pytest.raises(gj.DataError):
        parse_hypothesis(text, TERMS)


@settings(max_examples=1500)
@given(st.lists(st.sampled_from([*TERMS, *"+-*/=(),` ", "1", ".5", "1e999", "0"]) | st.text(max_size=2)).map("".join))
def test_fuzzed_hypotheses_give_results_or_data_errors(text):
    try:
        parsed = parse_hypothesis(text, TERMS)
    except gj.DataError:
        return
    assert np.isfinite(parsed.contrasts).all() and parsed.contrasts.any(1).all()


def test_t_and_wald_tests():
    fit = samples.poisson_fit()
    row, c = fit.test("x - a = 0.5", "sandwich", "residual", level=0.9).frame.iloc[0], np.array([0, 1, -1])
    estimate, error = c @ fit.coef, np.sqrt(c @ fit.cov() @ c)
    t, margin = (estimate - 0.5) / error, stats.t.ppf(0.95, 21) * error
    assert_allclose(row, [estimate, error, t, 21, 2 * stats.t.sf(abs(t), 21), estimate - margin, estimate + margin])
    form = fit.coef[1:] @ np.linalg.solve(fit.cov().iloc[1:, 1:], fit.coef[1:])
    assert_allclose(fit.joint_test("x, a", df="normal").frame.iloc[0], [form, 2, np.inf, stats.chi2.sf(form, 2)])
    df = fit.summary().frame["df"][1:].min()
    assert_allclose(fit.joint_test(["x", "a"]).frame.iloc[0], [form / 2, 2, df, stats.f.sf(form / 2, 2, df)])


def test_more_contrasts_than_the_covariance_has_rank():
    with pytest.raises(gj.DataError, match="rank 2"):
        samples.poisson_fit().joint_test("x, a, x + a")
    few = gj.glm("y ~ x + a", FRAME.assign(id=FRAME["id"] % 3), cluster="id")
    with pytest.raises(gj.DataError, match="with 3 clusters their covariance has rank 2"):
        few.joint_test(np.eye(3), df="normal")


def test_score_test_equals_the_dense_formula():
    fit = gj.glm("count ~ x + a", FRAME, cluster="id", family="poisson")
    mu = sm.GLM(FRAME["count"], X[:, :2], sm.families.Poisson(), offset=0.2 * X[:, 2]).fit(tol=1e-13).mu
    groups, c = FRAME.groupby("id").indices.values(), np.array([0, 0, 1])
    scores = np.array([X[r].T @ (FRAME["count"].to_numpy() - mu)[r] for r in groups])
    omegas = np.array([X[r].T * mu[r] @ X[r] for r in groups])
    b = np.linalg.inv(omegas.sum(0))
    held = b - np.outer(b @ c, c @ b) / (c @ b @ c)
    terms = [c @ b @ np.linalg.solve(np.eye(3) - o @ held, u) for o, u in zip(omegas, scores, strict=True)]
    expected = (c @ b @ scores.sum(0)) ** 2 / np.square(terms).sum()
    assert_allclose(fit.score_test("a = 0.2", "md", "normal").frame["statistic"], expected)
    ratio = fit.transform(lambda theta: {"ratio": jnp.exp(theta["mean"][2])})
    assert_allclose(ratio.score_test(f"ratio = {np.exp(0.2)}", "md", "normal").frame["statistic"], expected)


def test_transform_is_the_delta_method():
    fit = samples.poisson_fit()
    derived = fit.transform(lambda t: {"z": jnp.exp(t["mean"][2]), "b": t["mean"][0] * t["mean"][1]})
    slopes = np.array([[0, 0, np.exp(fit.coef["a"])], [fit.coef["x"], fit.coef["Intercept"], 0]])
    assert list(derived.coef.index) == ["z", "b"]
    assert_allclose(derived.cov("md"), slopes @ dense.covariance(fit.scores, fit.omegas, "md") @ slopes.T)
    assert_allclose(derived.summary().frame["df"], fit.test(slopes).frame["df"])
    assert_allclose(derived.scores.T @ derived.scores, derived.cov())


def test_transform_of_a_nuisance_block_has_its_variance():
    fit = gj.fit(samples.weighting_stack(nuisance=True), samples.observational(), cluster="site")
    assert_allclose(fit.transform(lambda theta: theta["propensity"]).se(), samples.stack_fit().se()[:3])


def test_influence_approximates_and_then_equals_deletion():
    fit = samples.poisson_fit()
    without = gj.gee("count ~ x + a", FRAME[FRAME["id"] != 2], **samples.POISSON).coef - fit.coef
    table = fit.influence().frame
    assert_allclose(table.filter(like="change").loc[2], -np.linalg.solve(fit.bread - fit.omegas[2], fit.scores[2]))
    assert_allclose(fit.influence(refit=True).frame.filter(like="change").loc[2], without, rtol=1e-6)
    assert_allclose([table["leverage"].sum(), table["size"].sum()], [3, len(FRAME)])


def test_predictions_and_residuals_keep_the_callers_rows():
    frame = FRAME.sample(frac=1, random_state=0).assign(x=lambda f: f["x"].mask(f.index == 5))
    fit = gj.gee("count ~ x + a", frame, **samples.POISSON)
    x = samples.design(frame)
    mu, error = np.exp(x @ fit.coef), np.sqrt(((x @ fit.cov().to_numpy()) * x).sum(1))
    for table in (fit.predict(df="normal").frame, fit.predict(frame, df="normal").frame):
        assert table.index.equals(frame.index)
        assert_allclose(
            table[["estimate", "std_error", "conf_low"]].T, [mu, mu * error, mu * np.exp(-1.959963985 * error)]
        )
    assert_allclose(fit.predict(scale="link").frame["df"].iloc[0], fit.test(x[0]).frame["df"])
    assert_allclose(fit.residuals("pearson"), (frame["count"] - mu) / np.sqrt(mu))


@pytest.mark.parametrize(("response", "family"), [("count", sm.families.Poisson()), ("event", sm.families.Binomial())])
def test_qic(response, family):
    fit = gj.gee(f"{response} ~ x + a", FRAME, **samples.POISSON | {"family": type(family).__name__})
    mu, phi = family.link.inverse(X @ fit.coef), fit.theta["scale"]
    penalty = np.trace(X.T * family.variance(mu) @ X / phi @ fit.cov())
    assert_allclose(fit.qic(), family.deviance(FRAME[response].to_numpy(), mu) / phi + 2 * penalty)


def test_labels_stay_text_everywhere(close_figures):
    labels = ["<script>alert(1)</script>", "[red]x", "=1+1", "\x1b[2J", r"$\bad$"]
    frame = FRAME.assign(id=FRAME["id"].map(lambda n: labels[n] if n < 5 else str(n)))
    table = gj.gee("count ~ x + a", frame, **samples.POISSON).influence()
    assert "<script>" not in table._repr_html_() and "&lt;script&gt;" in table._repr_html_()
    assert "[red]x" in str(table) and "\x1b" not in str(table)
    assert "\n'=1+1," in table.to_csv()
    table.frame.loc[labels[4], "cooks_distance"] = 9
    axes = table.plot()
    axes.figure.canvas.draw()  # would raise if the label were read as mathematics
    assert r"\$\bad\$" in [text.get_text() for text in axes.texts]


def test_summary_names_its_method_and_plots_its_intervals(close_figures):
    table = samples.poisson_fit().summary(exponentiate=True)
    assert "Covariance: sandwich; df: fg" in str(table)
    assert_allclose(table.frame["estimate"], np.exp(samples.poisson_fit().coef))
    segments = np.array(table.plot().collections[0].get_segments())
    assert_allclose(segments[:, :, 0], table.frame.drop("Intercept")[["conf_low", "conf_high"]])


def test_many_methods_print_as_a_grid_and_keep_their_rows(close_figures):
    table = samples.poisson_fit().compare("a")
    names, text = list(table.frame.index), repr(table)
    assert names[:5] == ["model/normal", "model/clusters", "model/residual", "model/rows", "sandwich/normal"]
    assert names[99] == "jackknife_approx/pan_wall" and "cr2/satterthwaite" in names[100:]
    assert len(text.splitlines()) < 40 and len(table.to_csv().splitlines()) == len(names) + 1
    (row,) = (line.split() for line in text.splitlines() if line.startswith("md "))
    assert row[1:] == [f"{p:.3f}" for name, p in table.frame["p_value"].items() if name.startswith("md/")]
    assert "md_smooth" in table._repr_html_() and "md_smooth" in [t.get_text() for t in table.plot().get_yticklabels()]
