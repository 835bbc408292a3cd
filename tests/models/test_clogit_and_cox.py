import itertools

import numpy as np
import pandas as pd
import pytest
from lifelines import CoxPHFitter
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.discrete.conditional_models import ConditionalLogit
from statsmodels.duration.hazard_regression import PHReg

import gee_jax as gj
from tests import samples

FRAME = samples.visits()
pytestmark = pytest.mark.filterwarnings("ignore:::lifelines", "ignore:::statsmodels")


def test_clogit_equals_enumeration_and_statsmodels():
    fit = samples.fit_model("clogit", FRAME)
    for (_, rows), score, omega in zip(FRAME.groupby("id"), fit.scores, fit.omegas, strict=True):
        x, y = rows[["x", "w"]].to_numpy(), rows["event"].to_numpy()
        totals = np.array([x[list(cases)].sum(0) for cases in itertools.combinations(range(len(y)), y.sum())])
        chances = np.exp(totals @ fit.coef) / np.exp(totals @ fit.coef).sum()
        centred = totals - chances @ totals
        assert_allclose(score, y @ x - chances @ totals, atol=1e-12)
        assert_allclose(omega, centred.T * chances @ centred, atol=1e-12)
    peer = ConditionalLogit(FRAME["event"], FRAME[["x", "w"]], groups=FRAME["id"]).fit(method="newton", disp=False)
    assert_allclose(fit.coef, peer.params, rtol=1e-5)
    idle = (FRAME.groupby("id")["event"].nunique() == 1).sum()
    assert any(note.startswith(f"{idle} of 24 strata carry no information") for note in fit.summary().notes)


def test_clusters_of_strata_sum_their_scores():
    plain, grouped = samples.fit_model("clogit", FRAME), samples.fit_model("clogit", FRAME, cluster=FRAME["id"] // 2)
    assert_allclose(grouped.scores, plain.scores.reshape(12, 2, 2).sum(1), atol=1e-9)


def test_grouped_strata_with_thousands_of_subjects():
    frame = pd.DataFrame({"s": [0, 0, 1, 1, 2, 2], "x": [1, 0] * 3, "n": [900, 700, 2000, 1500, 40, 300]})
    frame["y"] = [850, 200, 30, 1, 39, 150]
    fit = gj.clogit("y ~ x", frame, strata="s", trials="n")
    for (_, rows), score, omega in zip(frame.groupby("s"), fit.scores, fit.omegas, strict=True):
        law = stats.nchypergeom_fisher(rows["n"].sum(), rows["n"].iloc[0], rows["y"].sum(), np.exp(fit.coef["x"]))
        assert_allclose([score[0], omega[0, 0]], [rows["y"].iloc[0] - law.mean(), law.var()], rtol=1e-6)


def test_cox_with_efron_ties_strata_and_delayed_entry_equals_lifelines():
    frame = FRAME.assign(entry=np.floor(FRAME["exit"] * (FRAME["w"] - 0.5) / 2), s=FRAME["t"] % 2)
    fit = gj.cox("exit ~ x + a", frame, event="event", entry="entry", strata="s")
    columns = frame[["exit", "event", "entry", "s", "x", "a"]]
    peer = CoxPHFitter().fit(
        columns, "exit", "event", entry_col="entry", strata="s", fit_options={"precision": 1e-12, "r_precision": 1e-15}
    )
    assert_allclose(fit.coef, peer.params_, atol=1e-6)
    assert_allclose(fit.se("model"), peer.standard_errors_, rtol=1e-6)


def test_robust_errors_equal_lifelines_without_ties():
    frame = FRAME.assign(exit=FRAME["exit"] + FRAME["w"] / 3)
    peer = CoxPHFitter().fit(frame[["exit", "event", "id", "x", "a"]], "exit", "event", cluster_col="id")
    assert_allclose(samples.fit_model("cox", frame).se(), peer.standard_errors_, rtol=1e-4)


def test_breslow_ties_equal_statsmodels():
    peer = PHReg(FRAME["exit"], FRAME[["x", "a"]], FRAME["event"], ties="breslow").fit()
    assert_allclose(samples.fit_model("cox", FRAME, ties="breslow").coef, peer.params, rtol=1e-7)


def test_splitting_follow_up_into_episodes_changes_nothing():
    whole, long = FRAME.assign(entry=0.0), FRAME["exit"] > 4
    episodes = pd.concat([whole[~long], whole[long].assign(exit=4.0, event=0), whole[long].assign(entry=4.0)])
    plain, split = samples.fit_model("cox", FRAME), samples.fit_model("cox", episodes, entry="entry")
    assert_allclose(split.scores, plain.scores, atol=1e-9)
    assert_allclose(split.omegas, plain.omegas, atol=1e-9)
    assert_allclose(plain.omegas, plain.omegas.swapaxes(1, 2), atol=1e-12)


@pytest.mark.parametrize(
    ("model", "columns", "options", "message"),
    [
        ("cox", {"event": 0}, {}, "no events"),
        ("cox", {"start": FRAME["exit"]}, {"entry": "start"}, "at or before the entry"),
        ("cox", {"exit": FRAME["w"] + 2 * FRAME["a"], "event": 1}, {}, "'a' ran away.*separation"),
        ("clogit", {"n": 1, "event": FRAME["count"]}, {"trials": "n"}, "more cases than trials"),
        ("clogit", {"event": FRAME["x"] > 0}, {}, "'x'.* ran away"),
        ("clogit", {"w": FRAME["a"]}, {}, "'w' never varies"),
        ("clogit", {}, {"cluster": "t"}, "several clusters"),
    ],
)
def test_bad_input(model, columns, options, message):
    with pytest.raises((gj.DataError, gj.ConvergenceError), match=message):
        samples.fit_model(model, FRAME.assign(**columns), **options)


@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_weighted_cox_maximises_the_weighted_partial_likelihood(ties):
    frame = samples.visits().assign(w=lambda frame: frame["w"] * (frame.index % 9 > 0))
    fit, kept = samples.fit_model("cox", frame, sampling_weights="w", ties=ties), frame[frame["w"] > 0]

    def score(beta, w):
        x, total = kept[["x", "a"]].to_numpy(), 0
        risk = w * np.exp(x @ beta)
        for time in kept.loc[kept["event"] == 1, "exit"].unique():
            died = ((kept["exit"] == time) & (kept["event"] == 1)).to_numpy()
            for share in np.arange(died.sum()) / died.sum() * (ties == "efron"):
                present = risk * ((kept["exit"] >= time).to_numpy() - share * died)
                total = total + w[died] @ x[died] / died.sum() - w[died].mean() * present @ x / present.sum()
        return total

    beta, w = fit.coef.to_numpy(), kept["w"].to_numpy()
    assert_allclose(score(beta, w), 0, atol=1e-8)
    if ties == "breslow":  # U_i is then the change on scaling that cluster's weights
        step = 1e-6 * w * (kept["id"] == 2).to_numpy()
        assert_allclose(fit.scores[2], (score(beta, w + step) - score(beta, w - step)) / 2e-6, atol=1e-6)
    with pytest.raises(gj.DataError, match="does not apply"):
        fit.se("model")
