import functools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import root

import gee_jax as gj
from tests import samples

FRAME = samples.visits().eval("s = id % 3 // 2").eval("entry = exit // 3 * (t > 2)")
FORMULA = "Surv(entry, exit, event) ~ x + a + strata(s)"
X, (ENTRY, EXIT, DIED, STRATUM) = FRAME[["x", "a"]].to_numpy(), FRAME[["entry", "exit", "event", "s"]].to_numpy().T


@functools.cache
def cox_fit(ties="efron"):
    return gj.cox(FORMULA, FRAME, cluster="id", sampling_weights="w", ties=ties)


def steps(beta, w, ties):
    """For each event: its stratum, its time, its step of the hazard, each row's part in its risk set, and the ties."""
    for stratum, time in sorted(set(zip(STRATUM[DIED > 0], EXIT[DIED > 0], strict=True))):
        at_risk = (stratum == STRATUM) & (time > ENTRY) & (time <= EXIT)
        tied = at_risk & (time == EXIT) & (DIED > 0)
        for number in range(tied.sum()):
            part = (at_risk - (ties == "efron") * tied * number / tied.sum()) * np.exp(X @ beta)
            yield stratum, time, w[tied].mean() / (w @ part), part, tied


def curves(w, ties, times, setting):
    """Each row's survival, from a fit with these weights."""

    def score(beta):
        return (w * DIED) @ X - sum(step * (w * part) @ X for _, _, step, part, _ in steps(beta, w, ties))

    beta, changed = root(score, [0, 0], tol=1e-13).x, FRAME.assign(**setting)
    strata, moments, sizes = np.transpose([each[:3] for each in steps(beta, w, ties)])
    baseline = (np.equal.outer(changed["s"].to_numpy(), strata) * sizes) @ np.less_equal.outer(moments, times)
    return np.exp(-baseline * np.exp(changed[["x", "a"]].to_numpy() @ beta)[:, None])


def assert_follows_the_weights(found, quantity):
    """Its error is the spread of its derivatives in each cluster's weight."""
    w, moves = FRAME["w"].to_numpy(), 1e-5 * np.eye(24)[FRAME["id"]].T
    influences = np.array([quantity(w * (1 + move)) - quantity(w * (1 - move)) for move in moves]) / 2e-5
    assert_allclose(found["estimate"], quantity(w), rtol=1e-7)
    assert_allclose(found["std_error"], np.linalg.norm(influences, axis=0), rtol=1e-5)


@pytest.mark.sampled
@pytest.mark.parametrize(("ties", "term"), [("efron", "a"), ("breslow", "s")])
def test_survival_and_its_area(ties, term):
    def quantity(w):
        first, second = (w @ curves(w, ties, np.arange(13), {term: level}) / w.sum() for level in (0, 1))
        return np.array(
            [*first[[3, 12]], *second[[3, 12]], first[:12].sum() + first[12] / 2, second[:12].sum() + second[12] / 2]
        )

    survival, area = cox_fit(ties).survival([3, 12], term).summary().frame, cox_fit(ties).restricted_mean(12.5, term)
    assert list(survival.index) == [f"{term}[{level}]:time[{time}]" for level in (0, 1) for time in (3, 12)]
    assert_follows_the_weights(pd.concat([survival, area.summary().frame]), quantity)


@pytest.mark.slow
def test_predictions():
    fit, rows = cox_fit(), FRAME.iloc[[0, 9, 30]]
    assert_follows_the_weights(
        fit.predict(rows, times=[3, 12]).frame, lambda w: curves(w, "efron", [3, 12], {})[rows.index].ravel()
    )
    early = fit.predict(rows.assign(s=[0, None, 1]), times=0.5).frame
    assert_allclose(early[["estimate", "conf_low"]], [[1, 1], [np.nan, np.nan], [1, 1]])
    centred = X - [np.average(X[:, 0], weights=FRAME["w"]), 0]
    ratios = fit.predict().frame
    assert_allclose(ratios["estimate"], np.exp(centred @ fit.coef))
    assert_allclose(
        ratios["std_error"] / ratios["estimate"], np.sqrt((centred @ fit.cov().to_numpy() * centred).sum(1))
    )


@pytest.mark.slow
def test_residuals():
    fit, w = cox_fit(), FRAME["w"].to_numpy()
    expected, means, score = np.zeros(len(X)), np.zeros(X.shape), np.zeros(X.shape)
    for _, _, step, part, tied in steps(fit.coef.to_numpy(), w, "efron"):
        mean = (w * part) @ X / (w @ part)
        expected, means = expected + step * part, means + np.outer(tied, mean) / tied.sum()
        score += (tied / tied.sum() - step * part)[:, None] * (X - mean)
    assert_allclose(fit.residuals(), DIED - expected, atol=1e-9)
    assert_allclose(
        fit.residuals("deviance") ** 2, 2 * (expected - DIED - DIED * np.log(expected + 1 - DIED)), atol=1e-9
    )
    assert_allclose(fit.residuals("score"), score, atol=1e-9)
    assert_allclose(fit.residuals("schoenfeld"), np.where(DIED[:, None], X - means, np.nan), atol=1e-9)
    by_cluster = fit.residuals("dfbeta").groupby(FRAME["id"]).sum()
    assert_allclose(by_cluster.T @ by_cluster, fit.cov())
    scaled = fit.coef.to_numpy() + DIED.sum() * (X - means) @ np.linalg.inv(fit.bread)
    assert_allclose(fit.residuals("scaled_schoenfeld")[DIED > 0], scaled[DIED > 0], atol=1e-9)


@pytest.mark.slow
def test_the_test_of_proportional_hazards():
    fit = gj.cox(FORMULA, FRAME, cluster="id")
    # From cox.zph in R's survival
    expected = {
        "km": [2.1207454, 0.87806403, 3.8392032],
        "rank": [2.2451958, 0.80343258, 4.0537713],
        "identity": [1.6567728, 0.2142869, 2.5565308],
        "log": [2.5939976, 0.88822644, 4.4969694],
    }
    for transform, statistics in expected.items():
        assert_allclose(
            fit.proportional_hazards_test("model", transform=transform).frame["statistic"], statistics, 1e-6
        )
    scores, omegas = np.zeros((len(X), 4)), np.zeros((len(X), 4, 4))
    for _, time, step, part, tied in steps(fit.coef.to_numpy(), np.ones(len(X)), "efron"):
        centred = np.kron([1, time], X - part @ X / part.sum())
        scores += (tied / tied.sum() - step * part)[:, None] * centred
        omegas += step * np.einsum("n,na,nb->nab", part, centred, centred)
    bread, belongs = omegas.sum(0), np.eye(24)[FRAME["id"]].T
    profile = np.hstack([-bread[2:, :2] @ np.linalg.inv(bread[:2, :2]), np.eye(2)])
    scores, omegas = belongs @ scores @ profile.T, np.tensordot(belongs, profile @ omegas @ profile.T, 1)
    centred = scores - omegas @ np.linalg.solve(omegas.sum(0), scores.sum(0))
    found = fit.proportional_hazards_test(df="normal", transform="identity").frame.loc["All terms", "statistic"]
    assert_allclose(found, scores.sum(0) @ np.linalg.solve(centred.T @ centred, scores.sum(0)))


@pytest.mark.slow
def test_blocks_saved_fits_and_other_codings_agree(tmp_path):
    cox_fit().save(tmp_path / "cox.gj")
    extra = pd.concat([FRAME, FRAME.head(3).assign(t=0, exit=999)], ignore_index=True).sample(frac=1, random_state=0)
    block = gj.equations.Cox(FORMULA, weights="w", where="t > 0")
    stacked = gj.fit(gj.stack(cox=block, mean=samples.mean_of("x")), extra, cluster="id").block("cox")
    recoded = FRAME.assign(x=FRAME["x"] + 2000, s=FRAME["s"].map({0: "north", 1: "east"}))
    far = gj.cox(FORMULA, recoded, cluster="id", sampling_weights="w")
    expected = cox_fit().restricted_mean(12, "a").summary("kc").frame
    for fit in (gj.load(tmp_path / "cox.gj"), gj.fit(block, extra, cluster="id"), stacked, far):
        assert_allclose(fit.restricted_mean(12, "a").summary("kc").frame.iloc[:, :2], expected.iloc[:, :2], rtol=1e-6)
    with pytest.raises(AttributeError, match="columns of the table"):
        gj.fit(gj.equations.Cox(FORMULA, weights=lambda _, row: row["w"]), FRAME, cluster="id").survival(3)


@pytest.mark.slow
def test_follow_up_that_is_split_over_rows_counts_once():
    whole = FRAME.assign(entry=0, row=FRAME.index)
    early = whole.assign(exit=EXIT.clip(max=4), event=DIED * (EXIT <= 4))
    split = pd.concat([early, whole[EXIT > 4].assign(entry=4)], ignore_index=True)
    for cluster, options in (("row", {}), ("id", {"subject": "row"})):
        expected, fit = (gj.cox(FORMULA, frame, cluster=cluster) for frame in (whole, split))
        assert_allclose(
            fit.survival(9, "a", **options).summary().frame, expected.survival(9, "a").summary().frame, 1e-6
        )
    with pytest.warns(gj.InferenceWarning, match="give subject="):
        fit.survival(9, "a")
    with pytest.raises(gj.DataError, match="overlap"):
        fit.survival(9, "a", subject="id")


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda fit: fit.survival(EXIT.max(), "a"), "beyond the follow-up of the stratum s = "),
        (lambda fit: fit.restricted_mean(999), "beyond the follow-up"),
        (lambda fit: fit.predict(times=999), "beyond the follow-up"),
        (lambda fit: fit.predict(FRAME.assign(s=7), times=3), "no stratum"),
        (lambda fit: fit.restricted_mean(0), "above 0"),
        (lambda fit: fit.survival("a"), "must be in numbers"),
        (lambda fit: fit.survival(3, "x"), "too many"),
        (lambda fit: fit.means("a"), "has survival"),
    ],
)
def test_what_cannot_work_is_explained(ask, message):
    with pytest.raises(gj.DataError, match=message):
        ask(cox_fit())


def test_the_plot_has_each_whole_curve(close_figures):
    ax = cox_fit().survival([3, 12], "a").summary().plot()
    drawn = [line for line in ax.lines if line.get_drawstyle() == "steps-post"]
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["a: 0", "a: 1"]
    w, times = FRAME["w"].to_numpy(), drawn[1].get_xdata()
    assert len(times) > 8
    assert_allclose(drawn[1].get_ydata(), w @ curves(w, "efron", times, {"a": 1}) / w.sum())
