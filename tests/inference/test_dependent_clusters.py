import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import gee_jax as gj
from tests import samples

FRAME = samples.visits().assign(region=lambda frame: frame["id"] % 3, rater=lambda frame: frame.index % 7)
REGIONS = FRAME.groupby("id")["region"].first()
PEER = smf.ols("y ~ x + a", FRAME)


@pytest.fixture(scope="module")
def fit():
    return samples.fit_model("glm", FRAME.sample(frac=1, random_state=0))


@pytest.fixture(scope="module")
def two_way():
    return gj.glm("y ~ x + a", FRAME, cluster=["id", "rater"])


def peer(kind, **options):
    return PEER.fit(cov_type=kind, cov_kwds={"use_correction": False, **options}).cov_params()


def test_newey_west_follows_the_rows_or_the_labels(fit):
    by_row = gj.glm("y ~ x + a", FRAME.set_axis(FRAME.index[::-1]))
    assert_allclose(by_row.cov(gj.NeweyWest(3)), peer("HAC", maxlags=3))
    expected = peer("hac-groupsum", time=FRAME["id"].to_numpy(), maxlags=2)
    assert_allclose(fit.cov("Newey-West(2)"), expected)
    order = np.random.default_rng(0).permutation(24)
    given = gj.from_scores(fit.coef, fit.scores[order], fit.omegas[order], clusters=order)
    assert_allclose(given.cov(gj.NeweyWest(2)), expected)
    assert set(fit.summary(gj.NeweyWest(2)).frame["df"]) == {23}


def test_stratified_equals_binders_formula(fit):
    influences = pd.DataFrame(fit.scores @ np.linalg.inv(fit.bread))
    expected = sum(len(own) * own.cov() for _, own in influences.groupby(REGIONS))
    for strata in (REGIONS[::-1], REGIONS.to_dict(), FRAME.set_index("id")["region"], REGIONS.tolist()):
        assert_allclose(fit.cov(gj.Stratified(strata)), expected)
    assert set(fit.summary(gj.Stratified(REGIONS)).frame["df"]) == {21}
    assert "1 cluster that the fit lacks" in fit.summary(gj.Stratified({**REGIONS, 99: 0})).notes[-1]


@pytest.mark.parametrize(
    ("cov", "df", "message"),
    [
        (gj.NeweyWest(24), "normal", "fewer lags"),
        (gj.NeweyWest(2), "fg", "independent"),
        (gj.Stratified(FRAME["region"]), "normal", "by row"),
        (gj.Stratified(FRAME["region"].to_numpy()), "normal", "does not say"),
        (gj.Stratified(REGIONS.where(REGIONS.index != 5)), "normal", "no stratum for cluster 5"),
        (gj.Stratified(REGIONS.where(REGIONS.index != 5, 9)), "normal", "5 is alone"),
        (gj.Stratified(FRAME.set_index("id")["t"]), "normal", "Give it one"),
        ("kc", "design", "is for NeweyWest"),
    ],
)
def test_unusable_designs_are_refused(fit, cov, df, message):
    with pytest.raises(gj.DataError, match=message):
        fit.summary(cov, df)


def test_two_way_clusters_agree_with_statsmodels(two_way):
    expected = peer("cluster", groups=FRAME[["id", "rater"]].to_numpy())
    assert_allclose(two_way.cov(), expected)
    assert set(two_way.summary().frame["df"]) == {6}
    own = gj.Equation(lambda theta, row: row["d"] * (row["y"] - row["d"] @ theta), np.zeros(3))
    data = {"d": samples.design(FRAME), **FRAME[["y", "id", "rater"]]}
    assert_allclose(gj.fit(own, data, cluster=("id", "rater")).cov(), expected)


def test_a_way_nested_in_another_adds_nothing(two_way, fit):
    nested = gj.glm("y ~ x + a", FRAME.assign(half=2 * FRAME["id"] + FRAME["t"] % 2), cluster=["id", "half", "rater"])
    assert_allclose(nested.cov(), two_way.cov())
    assert_allclose(gj.glm("y ~ x + a", FRAME, cluster=["id"]).cov("kc"), fit.cov("kc"))
    assert_allclose(gj.glm("y ~ x + a", FRAME, cluster=FRAME["id"].astype(str).tolist()).cov("kc"), fit.cov("kc"))


def test_a_multiway_fit_takes_its_default_df_by_name(two_way):
    assert two_way.summary(df="design").frame.equals(two_way.summary().frame)


def test_multiway_fits_refuse_what_needs_independent_clusters(two_way):
    for ask in (
        lambda: two_way.se("kc"),
        lambda: two_way.summary(df="fg"),
        lambda: two_way.wild_test("x"),
        lambda: two_way.calibrate("x"),
        two_way.influence,
        lambda: gj.joint({"one": two_way}),
        lambda: gj.gee("y ~ x", FRAME, cluster=["id", "rater"], corr="exchangeable"),
        lambda: gj.cluster_weighted_gee("y ~ x", FRAME, cluster=["id", "rater"]),
        lambda: gj.gee3("y ~ x", FRAME, cluster=["id", "rater"]),
        lambda: gj.fit(gj.Equation(lambda t, r, m: r["y"].max() - t, 0.0, level="cluster"), FRAME, cluster=["id", "t"]),
    ):
        with pytest.raises(gj.DataError, match=r"(?i)multiway|independent"):
            ask()


def test_a_multiway_variance_that_cannot_be_trusted_warns():
    board = pd.DataFrame([(a, b, (-1.0) ** (a + b)) for a in range(4) for b in range(4)], columns=["a", "b", "y"])
    with pytest.warns(gj.InferenceWarning, match="negative"):
        assert gj.glm("y ~ 1", board, cluster=["a", "b"]).se().isna().all()
    lone = gj.glm("y ~ x + a", FRAME.assign(a=1.0 * (FRAME["id"] == 0)), cluster=["id", "rater"])
    with pytest.warns(gj.InferenceWarning) as seen:
        assert np.isnan(lone.test("a").frame["p_value"]).all()
    assert "without id 0" in str(seen[0].message)


def test_other_strata_make_another_study(tmp_path):
    def study(strata):
        return gj.Study(gj.generators.normal_mean, gj.models.GLM(), {"mean": gj.Target([1])}, [gj.Stratified(strata)])

    study([0, 1] * 10).run(4, out=tmp_path)
    with pytest.raises(gj.DataError, match="differ"):
        study([0] * 10 + [1] * 10).run(8, out=tmp_path)


@pytest.mark.parametrize("cluster", ["id", None])
def test_emptied_clusters_still_count_in_their_strata(cluster):
    """As in survey's svyglm. Stratum 1 keeps a single cluster."""
    inside = ~FRAME["id"].isin([0, 3, 5, *range(4, 24, 3)])
    units = FRAME["id"] if cluster else FRAME.index
    x, strata = samples.design(FRAME), FRAME["region"].groupby(units).first()
    missing = gj.glm("y ~ x + a", FRAME.assign(y=FRAME["y"].where(inside)), cluster=cluster)
    weightless = gj.glm("y ~ x + a", FRAME, cluster=cluster, sampling_weights=1.0 * inside)
    scores = x * (inside * (FRAME["y"] - x @ missing.coef)).to_numpy()[:, None]
    influences = pd.DataFrame(scores @ np.linalg.inv(x[inside].T @ x[inside])).groupby(units).sum()
    expected = sum(len(own) * own.cov() for _, own in influences.groupby(strata))
    for fit in (missing, weightless):
        for given in (strata, strata.tolist()):
            assert_allclose(fit.cov(gj.Stratified(given)), expected)
    assert_allclose(gj.joint({"a": missing, "b": weightless}).cov(gj.Stratified(strata)).iloc[:3, :3], expected)
    assert set(missing.summary(gj.Stratified(strata)).frame["df"]) == {len(missing.clusters) - 3}


def test_a_joint_fit_keeps_the_order_that_lags_follow():
    names = [f"period {number}" for number in range(24)]
    table = FRAME.assign(period=pd.Categorical.from_codes(FRAME["id"], names)).set_axis(FRAME.index * 37 % 101)
    for cluster in ("period", None):
        alone, other = (gj.glm("y ~ x", each, cluster=cluster) for each in (table, table[10:]))
        assert_allclose(gj.joint({"a": other, "b": alone}).se(gj.NeweyWest(3))[2:], alone.se(gj.NeweyWest(3)))
    in_place = gj.glm("y ~ x", FRAME.set_axis(FRAME.index[::-1]))
    with pytest.raises(gj.DataError, match="does not say which"):
        gj.joint({"a": in_place, "b": in_place}).se(gj.Stratified(FRAME["region"].tolist()))
    with pytest.raises(gj.DataError, match="no single order"):
        gj.joint({"a": alone, "b": gj.glm("y ~ x", table[::-1])}).se(gj.NeweyWest(3))


def test_a_list_of_a_name_and_values_is_refused():
    with pytest.raises(gj.DataError, match="mixes names and values"):
        gj.glm("y ~ x", FRAME, cluster=["id", FRAME["rater"]])
