"""Awkward tables, for every model."""

import functools

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings, strategies as st
from numpy.testing import assert_allclose

import gee_jax as gj
from tests import samples
from tests.samples import fit_model, with_terms

FRAME = samples.visits()
every_model = pytest.mark.parametrize("model", samples.MODELS)
LABELS = [
    lambda ids: "site " + ids.astype(str),
    lambda ids: pd.Timestamp("2020-01-01") + pd.to_timedelta(ids, unit="D"),
    lambda ids: pd.Categorical(ids.astype(str), categories=[str(n) for n in range(99)]),
    lambda ids: 2**63 - 1 - ids,
]


@functools.cache
def clean(model):
    return fit_model(model, FRAME)


def gaps(column, rows, value=np.nan):
    return FRAME.assign(**{column: FRAME[column].where(~FRAME.index.isin(rows), value)})


@pytest.mark.sampled
@every_model
@settings(max_examples=10)
@given(
    seed=st.integers(0, 2**32),
    relabel=st.sampled_from(LABELS),
    scale=st.sampled_from([1e-6, 1, 1e9]),
    shift=st.sampled_from([0, 2000]),
    library=st.sampled_from([pd.DataFrame, pl.from_pandas, pa.Table.from_pandas, pd.DataFrame.convert_dtypes]),
)
def test_order_labels_units_and_library_change_nothing(model, seed, relabel, scale, shift, library):
    rng = np.random.default_rng(seed)
    frame = FRAME.assign(
        id=relabel(FRAME["id"].map(dict(enumerate(rng.permutation(24))))), x=(FRAME["x"] + shift) * scale
    )
    table, expected = (
        fit_model(model, library(frame.iloc[rng.permutation(len(frame))])).summary().frame,
        clean(model).summary().frame,
    )
    table.loc[table.index.str.endswith("x"), ["estimate", "std_error"]] *= scale
    terms = (
        expected.index[~expected.index.str.contains(r"Intercept$(?<!scale.Intercept)|\|")] if shift else expected.index
    )
    columns = ["estimate", "std_error", "df"]
    assert_allclose(table.loc[terms, columns], expected.loc[terms, columns], rtol=1e-7)


@every_model
def test_missing_values_drop_rows_by_position(model):
    rows = [*np.flatnonzero(FRAME["id"] == 3), 20]
    frame = gaps("x", rows).set_axis([0] * len(FRAME))
    fit = fit_model(model, frame)
    assert_allclose(fit.coef, fit_model(model, FRAME.drop(rows)).coef)
    assert len(fit.scores) == 23
    assert fit.summary().notes[0].startswith(f"Dropped {len(rows)} rows with missing values in 'x'")
    with pytest.raises(gj.DataError, match="missing values in 'x'"):
        fit_model(model, frame, missing="raise")


@every_model
@pytest.mark.parametrize(
    ("frame", "terms", "message"),
    [
        (gaps("id", [4]), "x", "label 'id' is missing in 1 row"),
        (gaps("x", [4], np.inf), "x", "'x' is infinite in row 4"),
        (FRAME, "log(x)", r"'log\(x\)' is not finite"),
        (FRAME, "x + ww", "Did you mean 'w'"),
        (FRAME.assign(x=FRAME["x"].astype(object).where(FRAME.index != 4, "1.2.3")), "x", "'1.2.3' in row 4"),
        (FRAME.assign(z=2 * FRAME["x"] - FRAME["w"]), "x + t + w + z", "terms 'x', 'w', 'z' are collinear"),
        (FRAME.assign(id=1), "x", "only one cluster"),
        (FRAME.assign(g=np.arange(len(FRAME))), "C(g):C(x)", "over the limit of 2,000"),
        (FRAME.iloc[:0], "x", "no rows"),
        (FRAME, "x + (", "Cannot read the formula"),
    ],
)
def test_faults_are_named(model, frame, terms, message):
    with pytest.raises(gj.DataError, match=message):
        fit_model(model, frame, **with_terms(model, terms))


@pytest.mark.parametrize("model", ["gee", "glm", "gee3", "augmented_gee", "cluster_weighted_gee"])
def test_responses_out_of_range_and_separation(model):
    formula = "y ~ a"
    for family, message in [
        ("binomial", "between 0 and 1"),
        ("poisson", "non-negative"),
        ("gamma", "positive"),
        ("poison", "Did you mean 'poisson'"),
    ]:
        with pytest.raises(gj.DataError, match=message):
            fit_model(model, FRAME, formula, family=family)
    with pytest.raises(gj.DataError, match="fit the response exactly"):
        fit_model(model, FRAME.assign(y=2.0 + FRAME["a"]), formula, family="gaussian")
    with pytest.raises(gj.ConvergenceError, match=r"ran away.*separation"):
        fit_model(model, FRAME.assign(y=FRAME["count"] * (1 - FRAME["a"])), "y ~ x + a", family="poisson")


@pytest.mark.parametrize("model", ["clogit", "paired_gee", "cox"])
@pytest.mark.parametrize(("levels", "named"), [([False, True], "True"), (["no", "yes"], "'yes'")])
def test_boolean_and_text_events_name_their_level(model, levels, named):
    fit = fit_model(model, FRAME.assign(event=np.array(levels)[FRAME["event"]]))
    assert_allclose(fit.coef, clean(model).coef)
    assert f"The event is event = {named}." in fit.summary().notes


@pytest.mark.parametrize("role", ["offset", "sampling_weights", "precision_weights", "time"])
def test_one_mask_covers_every_column(role):
    options = {role: "w", "corr": "independence"}
    assert_allclose(
        fit_model("gee", gaps("w", [3, 9]), **options).coef, fit_model("gee", FRAME.drop([3, 9]), **options).coef
    )


@pytest.mark.parametrize(
    ("frame", "options", "message"),
    [
        (gaps("w", [2], -1), {"sampling_weights": "w"}, "negative in row 2"),
        (FRAME, {"trials": "w"}, "trials applies to the binomial"),
        (FRAME, {"m": 2}, "m applies only"),
        (FRAME, {"corr": "exchangable"}, "Did you mean 'exchangeable'"),
        (FRAME, {"corr": -0.4}, "bounds -0.3333 and 1.*independence"),
        (FRAME, {"corr": "m-dependent", "time": 7 * FRAME["t"]}, "rescale"),
        (FRAME, {"corr": "unstructured", "time": "w"}, "limited to 30 time points"),
        (FRAME, {"offset": FRAME["w"].iloc[::-1]}, "index differs"),
        (FRAME, {"formula": "count ~ x:offset(w)"}, "a term of its own"),
        (
            FRAME.assign(count=10 * (FRAME["t"] > 2) + FRAME["event"], id=FRAME["id"].where(FRAME["id"] > 3, 0)),
            {},
            "estimated exchangeable correlation is -0.*bounds.*independence",
        ),
    ],
)
def test_options_that_cannot_work(frame, options, message):
    with pytest.raises(gj.DataError, match=message):
        fit_model("gee", frame, **options)


@pytest.mark.parametrize("model", ["gee", "gee3", "augmented_gee"])
@pytest.mark.parametrize("corr", ["ar1", "unstructured"])
def test_ordered_correlations_need_distinct_times(model, corr):
    with pytest.raises(gj.DataError, match="Give time="):
        fit_model(model, FRAME, corr=corr, time=None)
    with pytest.raises(gj.DataError, match="tied times in cluster 0"):
        fit_model(model, gaps("t", [1], 1), corr=corr, time="t")


@pytest.mark.parametrize(
    "time",
    [
        pd.Timestamp("2021-03-01") + pd.to_timedelta(7 * FRAME["t"] + FRAME["id"], unit="D"),
        pd.to_datetime({"year": 2021, "month": 2 * FRAME["t"], "day": 5 + 0 * FRAME["t"]}).dt.date,
        pd.Categorical.from_codes(FRAME["t"] - 1, ["start", "early", "middle", "end"]),
    ],
)
def test_dates_and_ordered_levels_as_visit_times(time):
    fits = [fit_model("gee", FRAME.assign(t=t), corr="ar1", time="t") for t in (time, FRAME["t"])]
    assert_allclose(fits[0].coef, fits[1].coef)


def test_calendar_years_and_their_squares_keep_their_digits():
    near, far = (fit_model("gee", FRAME.assign(t=FRAME["t"] + shift), "count ~ t + I(t**2)") for shift in (0, 2020))
    assert_allclose(far.summary("kc").frame.iloc[2], near.summary("kc").frame.iloc[2], rtol=1e-6)
    assert_allclose(far.predict().frame, near.predict().frame, rtol=1e-6)


def test_factors_functions_and_unseen_levels():
    def double(values):
        return 2 * values

    frame = FRAME.assign(g=np.array(["b", "a"])[FRAME["a"]])
    fit = gj.gee("count ~ double(x) + g", frame, **samples.POISSON)
    assert_allclose(fit.coef[["double(x)", "g[T.b]"]] * [2, -1], clean("gee").coef[1:])
    assert_allclose(fit.predict(frame.iloc[:1]).frame, fit.predict().frame.iloc[:1])
    with pytest.raises(gj.DataError, match="level 'c', which the fit never saw"):
        fit.predict(frame.assign(g="c"))
    numbered = gj.gee("count ~ x + C(a)", FRAME, **samples.POISSON)
    with pytest.raises(gj.DataError, match="level 2, which the fit never saw"):
        numbered.predict(FRAME.assign(a=2))


def test_jobs_too_large_are_refused_before_allocating():
    many = pd.DataFrame({"x": np.arange(6000.0) % 7, "y": np.arange(6000) % 5, "id": np.arange(6000) // 3000})
    with pytest.raises(gj.DataError, match="limited to 5,000 rows"):
        gj.glm("y ~ x", many).se("minque")
    for function in (gj.gee3, gj.paired_gee):
        with pytest.raises(gj.DataError, match="limited to 2,000 rows"):
            function("y ~ x", many.assign(y=many["y"] % 2), cluster="id")
