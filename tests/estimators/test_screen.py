import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import sparse, stats
from statsmodels.stats.multitest import multipletests

import gee_jax as gj
from gee_jax.inference.multiplicity import max_t

RNG = np.random.default_rng(3)
SUBJECT = RNG.permutation(np.repeat(np.arange(16), RNG.integers(3, 6, 16)))
ROWS = len(SUBJECT)
TABLE = pd.DataFrame({"id": SUBJECT, "arm": np.where(SUBJECT % 2, "b", "a"), "year": 2000 + RNG.normal(size=ROWS)})
TABLE = TABLE.assign(visit=TABLE.groupby("id").cumcount(), site=SUBJECT % 3, w=RNG.uniform(0.5, 2, ROWS), n=9)
TABLE.index += 100
SHARED = np.exp(0.5 * RNG.normal(size=(16, 8)))[SUBJECT]
COUNTS = pd.DataFrame(RNG.poisson(3 * SHARED).clip(0, 9) * 1.0, TABLE.index).add_prefix("g")
COUNTS.iloc[RNG.integers(0, ROWS, 12), 1] = np.nan
COUNTS.loc[TABLE["id"] == 4, "g2"] = np.nan
COUNTS.loc[TABLE["site"] == 2, "g3"] = np.nan
COUNTS.loc[TABLE["visit"] == 4, "g4"] = np.nan
USUAL = ["estimate", "std_error", "statistic", "df", "p_value", "conf_low", "conf_high"]


def screened(responses, table=TABLE, formula="~ arm + year", term="arm", **options):
    return gj.screen(formula, table, responses, term, **{"cluster": "id", "family": "poisson", **options})


@pytest.mark.sampled
@pytest.mark.parametrize(
    ("formula", "options", "method"),
    [
        ("~ arm + year", {"family": "poisson", "corr": "exchangeable", "offset": "log(w)"}, {"cov": "auto"}),
        ("~ arm + C(site)", {"family": "binomial", "trials": "n"}, {"cov": "md", "df": "residual"}),
        ("~ arm * center(year)", {"family": "gaussian", "sampling_weights": "w"}, {"cov": "auto"}),
        ("~ arm + log(w)", {"family": "poisson", "corr": "ar1", "time": "visit"}, {"cov": "fg", "df": "fg"}),
        (
            "~ arm",
            {"family": "poisson", "corr": "m-dependent", "m": 1, "offset": "log(w)", "time": "visit"},
            {"cov": "cr2"},
        ),
        ("~ arm + year", {"family": "poisson", "firth": True, "corr": "exchangeable"}, {"cov": "kc"}),
        ("~ arm", {"family": "poisson"}, {"cov": "jackknife", "alternative": "less"}),
    ],
)
def test_each_row_is_what_gee_gives(formula, options, method):
    found = screened(COUNTS, formula=formula, **options, **method).frame
    assert list(found.index) == list(COUNTS) and list(found) == [*USUAL, "adjusted_p_value", "failure"]
    assert (found["failure"] == "").sum() >= 6
    for name, column in COUNTS.items():
        if found.loc[name, "failure"]:
            with pytest.raises(gj.DataError, match="not positive definite"):
                gj.gee(f"y {formula}", TABLE.assign(y=column), cluster="id", **options)
            continue
        fit = gj.gee(f"y {formula}", TABLE.assign(y=column), cluster="id", **options)
        assert_allclose(found.loc[name, USUAL].astype(float), fit.test("arm[T.b]", **method).frame.iloc[0], 1e-6, 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_sparse_responses_fail_where_gee_refuses(family):
    rare = 1.0 * (np.random.default_rng(0).random((ROWS, 150)) < 0.04)
    found = screened(rare, family=family, corr="exchangeable").frame
    assert {"", "constant", "separation"} <= set(found["failure"])
    for place, column in enumerate(rare.T):
        try:
            fit = gj.gee("y ~ arm + year", TABLE.assign(y=column), cluster="id", family=family, corr="exchangeable")
        except (gj.ConvergenceError, gj.DataError):
            assert found["failure"][place] and np.isnan(found["estimate"][place])
        else:
            assert found["estimate"][place] == pytest.approx(fit.coef["arm[T.b]"], abs=1e-6)


def test_a_response_that_cannot_be_fitted_gets_its_cause_and_stops_nothing():
    faults = {
        "constant": 0 * COUNTS["g0"],
        "separation": COUNTS["g0"] * (TABLE["arm"] == "a"),
        "missing": np.nan * COUNTS["g0"],
        "invalid_data": -COUNTS["g0"],
    }
    table = screened(COUNTS[["g0", "g5"]].assign(**faults, text="x", threes=3.0))
    assert list(table.frame["failure"]) == ["", "", *faults, "invalid_data", "constant"]
    assert table.frame.iloc[2:, :-1].isna().all(axis=None)
    pd.testing.assert_frame_equal(table.frame[:2], screened(COUNTS[["g0", "g5"]]).frame, check_dtype=False)
    assert "over 2 tests" in table.notes[0] and any("'text'" in note for note in table.notes)
    with pytest.warns(gj.InferenceWarning, match="needs a non-negative response"):
        screened(-COUNTS[["g0"]])


def test_a_lost_reference_level_is_not_passed_over():
    gaps = pd.DataFrame({site: COUNTS["g0"].mask(TABLE["site"] == site) for site in (0, 1)})
    found = screened(gaps, formula="~ C(site)", term="C(site)[T.2]").frame
    assert list(found["failure"]) == ["not_estimable", ""]
    assert found["estimate"][1] == pytest.approx(np.log(COUNTS["g0"].groupby(TABLE["site"]).mean()) @ [-1, 0, 1])


def test_a_mask_hides_values_and_firth_warns_of_the_models_covariance():
    gaps = COUNTS[["g1", "g2"]]
    assert_allclose(
        screened(np.ma.masked_equal(gaps.fillna(99).to_numpy(), 99)).frame[USUAL], screened(gaps).frame[USUAL]
    )
    with pytest.warns(gj.InferenceWarning, match="false discoveries"):
        assert "Firth" in repr(screened(COUNTS[["g0"]], firth=True)).splitlines()[0]


def test_responses_may_be_names_a_frame_or_a_matrix():
    whole = COUNTS[["g0", "g5", "g6"]]
    expected, both = screened(whole).frame[USUAL].to_numpy(), TABLE.join(whole)
    for responses, table in [
        (list(whole), both),
        (whole.columns, pl.from_pandas(both)),
        (pl.from_pandas(whole), TABLE),
        (whole.to_dict("list"), TABLE),
        (whole.astype("Int64"), TABLE),
        (whole.to_numpy(int), TABLE),
        (sparse.csr_matrix(whole.to_numpy()), TABLE),
    ]:
        assert_allclose(screened(responses, table).frame[USUAL], expected)
    assert_allclose(screened("g5", both).frame[USUAL], expected[1:2])
    order = np.random.default_rng(0).permutation(ROWS)
    assert_allclose(screened(whole.iloc[order], TABLE.iloc[order]).frame[USUAL], expected)


@pytest.mark.parametrize(
    ("responses", "options", "message"),
    [
        (COUNTS.T.to_numpy(), {}, "Transpose it"),
        (COUNTS[::-1], {}, "index of responses differs"),
        (["yaer"], {}, "Did you mean 'year'"),
        ([], {}, "at least one response"),
        (COUNTS, {"formula": "y ~ arm"}, "right side alone"),
        (COUNTS, {"formula": "~ ."}, "Name the terms"),
        (COUNTS, {"formula": "~ C(site)", "term": "site"}, r"Choose among 'C\(site\)\[T.1\]'"),
        (COUNTS, {"missing": "raise"}, "'g1'.* has missing values"),
        (COUNTS, {"adjust": "bonferroni"}, "Unknown adjustment"),
        (COUNTS, {"sampling_weights": "w", "cov": "model"}, "does not apply"),
    ],
)
def test_bad_input_is_refused(responses, options, message):
    with pytest.raises(gj.DataError, match=message):
        screened(responses, **options)


def test_adjustments_equal_statsmodels_and_max_t_sees_copies(close_figures):
    whole = COUNTS[["g0", "g5", "g6", "g7"]] + np.outer(TABLE["arm"] == "b", [3, 2, 1, 0])
    for ours, theirs in {"bh": "fdr_bh", "holm": "holm"}.items():
        frame = screened(whole, adjust=ours).frame
        assert_allclose(frame["adjusted_p_value"], multipletests(frame["p_value"], method=theirs)[1])
    once, copied = (screened(np.tile(whole, times), adjust="max_t") for times in (1, 3))
    assert_allclose(copied.frame["adjusted_p_value"][:4], once.frame["adjusted_p_value"], atol=0.005)
    assert_allclose(once.frame["adjusted_p_value"], 1 - (1 - once.frame["p_value"]) ** 4, atol=0.05)
    assert sum(len(each.get_offsets()) for each in once.plot().collections) == 4


@pytest.mark.parametrize(("shared", "side"), [(0, 0), (0.8, 0), (0.8, 1)])
def test_max_t_keeps_its_level_with_far_more_responses_than_clusters(shared, side):
    rng, arm, found = np.random.default_rng(0), np.arange(10) % 2 == 1, []
    for _ in range(400):
        y = shared**0.5 * rng.normal(size=(1, 10)) + (1 - shared) ** 0.5 * rng.normal(size=(200, 10))
        test = stats.ttest_ind(y[:, arm], y[:, ~arm], axis=1, alternative="greater" if side else "two-sided")
        influences = np.hstack(
            [sign * (y[:, own] - y[:, own].mean(1)[:, None]) for sign, own in ((1, arm), (-1, ~arm))]
        )
        adjusted = max_t(test.pvalue, np.sign(test.statistic), influences, side, 2, 199, 0)
        found.append((adjusted.min(), 200 * test.pvalue.min()))
    ours, bonferronis = (np.array(found) <= 0.2).mean(0)
    assert (2 if shared else 1) * bonferronis <= ours < 0.25
