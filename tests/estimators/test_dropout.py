import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import gee_jax as gj
from tests.dense import m_estimate

OPTIONS = {"cluster": "id", "time": "t", "dropout": "~ previous(y)"}


def trial(seed=0, people=150, pull=0.6):
    """Those with low responses tend to leave. The mean at time t is 0.2 t."""
    rng = np.random.default_rng(seed)
    y = 0.2 * np.arange(4) + 0.8 * rng.normal(size=(people, 1)) + 0.6 * rng.normal(size=(people, 4))
    stays = np.column_stack([np.ones(people), rng.random((people, 3)) < expit(1.5 + pull * y[:, :3])]).cumprod(1)
    columns = {"id": np.arange(people).repeat(4), "t": np.tile(np.arange(4), people), "x": rng.normal(size=4 * people)}
    return pd.DataFrame({**columns, "y": np.where(stays, y, np.nan).ravel()})


@pytest.mark.sampled
@pytest.mark.parametrize("corr", ["independence", "exchangeable", "ar1", "unstructured"])
def test_against_the_equations_written_out(corr):
    d = trial()
    shuffled = d.sample(frac=1, random_state=0)
    fit = gj.dropout_gee("y ~ t + x", shuffled, corr=corr, **OPTIONS | {"dropout": "previous(y) + C(t)"})
    y, seen = d["y"].fillna(0).to_numpy().reshape(-1, 4), d["y"].notna().to_numpy().reshape(-1, 4)
    x = np.column_stack([np.ones(600), d[["t", "x"]]]).reshape(-1, 4, 3)
    z = np.stack(np.broadcast_arrays(1, y[:, :3], [0, 1, 0], [0, 0, 1]), -1)
    e = seen * (y - x @ fit.coef.to_numpy())
    scale, products, pairs = np.square(e).sum() / (seen.sum() - 3), e.T @ e, 1.0 * seen.T @ seen
    lag = np.abs(np.subtract.outer(range(4), range(4)))

    def pooled(chosen):
        return products[np.triu(chosen)].sum() / (scale * (pairs[np.triu(chosen)].sum() - 3))

    r = {"independence": 0, "exchangeable": pooled(lag > 0), "ar1": pooled(lag == 1) ** lag}
    r = np.where(lag == 0, 1, r.get(corr, products / (scale * (pairs - 3))))

    def psi(t):
        chance = expit(z @ t[:4])
        staying = np.einsum("kj,kjp->kp", seen[:, :3] * (seen[:, 1:] - chance), z)
        weights = seen / np.column_stack([np.ones(150), chance]).cumprod(1)
        return np.hstack([staying, np.einsum("kjp,kj->kp", x, (weights * (y - x @ t[4:])) @ np.linalg.inv(r))])

    theta, errors = m_estimate(psi, np.zeros(7))
    assert_allclose([fit.coef, fit.se()], [theta[4:], errors[4:]], rtol=1e-6)
    assert_allclose(fit.residuals().sort_index(), d["y"] - x.reshape(-1, 3) @ theta[4:], atol=1e-7)
    assert_allclose(fit.predict().frame["estimate"], fit.predict(shuffled).frame["estimate"])


@pytest.mark.slow
def test_it_removes_the_bias_of_gee():
    slopes = []
    for seed in range(25):
        d = trial(seed, 1000)
        slopes.append([gj.gee("y ~ t", d, cluster="id").coef["t"], gj.dropout_gee("y ~ t", d, **OPTIONS).coef["t"]])
    plain, weighted = (np.mean(slopes, 0) - 0.2) / (np.std(slopes, 0, ddof=1) / 5)
    assert plain > 15 and abs(weighted) < 3


def test_dominating_weights_are_told():
    assert any(
        "weights range from 1 to" in note for note in gj.dropout_gee("y ~ t", trial(), **OPTIONS).summary().notes
    )
    d = trial(pull=3)
    d.loc[d["id"] == 0, "y"] = -1.5
    with pytest.warns(gj.InferenceWarning, match="few weights dominate"):
        gj.dropout_gee("y ~ t", d, **OPTIONS)


def test_absent_rows_are_told():
    d = trial()
    with pytest.warns(gj.InferenceWarning, match="Cluster 0 has fewer than 4 rows"):
        gj.dropout_gee("y ~ t", d.drop(index=3), **OPTIONS)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d.assign(y=d["y"].mask((d["t"] == 1) & (d["id"] < 5))), "returns after a missed visit"),
        (lambda d: d.assign(y=d["y"].mask(d["id"] == 2)), "first visit has no response in cluster 2"),
        (lambda d: d.dropna(), "row for every planned visit"),
        (lambda d: d.assign(x=d["x"].where(d["y"].notna())), "needed at every planned visit"),
        (lambda d: d.assign(t=d["t"].where(d["y"].notna())), "their planned time"),
        (lambda d: d.assign(t=d["t"] // 2), "tied times"),
    ],
)
def test_faults(change, message):
    with pytest.raises(gj.DataError, match=message):
        gj.dropout_gee("y ~ t + x", change(trial()), **OPTIONS)


def test_the_dropout_model_cannot_read_the_missed_response():
    with pytest.raises(gj.DataError, match=r"Block 'dropout'.*missing values in 'y'.*previous"):
        gj.dropout_gee("y ~ t", trial(), **OPTIONS | {"dropout": "~ y"})


def test_weights_for_being_seen_are_biased_where_v_spans_only_the_rows_seen():
    d = trial().assign(w=lambda d: 1 + d["t"] * np.exp(-d["y"].shift().fillna(0)) / 4)
    assert "biases" in repr(gj.gee("y ~ t", d, cluster="id", corr="exchangeable", sampling_weights="w").summary())
    assert "biases" not in repr(gj.gee("y ~ t", d, cluster="id", sampling_weights="w").summary())
    for weights in ("w", lambda theta, row: row["w"]):
        with pytest.warns(gj.InferenceWarning, match="biases the estimates"):
            gj.fit(gj.Regression("y ~ t", where="y.notna()", corr="exchangeable", weights=weights), d, cluster="id")
    with pytest.raises(gj.DataError, match="Make the indicator a column"):
        gj.glm("y.notna() ~ t", d, family="binomial")


def test_a_visit_that_nobody_attended_is_named():
    d = trial().assign(y=lambda d: d["y"].where(d["t"] < 3))
    with pytest.warns(gj.InferenceWarning, match="Nobody was seen after visit 3 of 4"):
        assert "Nobody was seen" in repr(gj.dropout_gee("y ~ t + x", d, **OPTIONS).summary())
        with pytest.raises(gj.DataError, match=r"No response was seen where C\(t\) is 3"):
            gj.dropout_gee("y ~ C(t)", d, **OPTIONS)
    d = trial().assign(a=lambda d: d["id"] % 2, y=lambda d: d["y"].where((d["t"] < 3) | (d["id"] % 2 == 0)))
    with pytest.raises(gj.DataError, match="every row among the rows used"):
        gj.dropout_gee("y ~ a * C(t)", d, **OPTIONS)
