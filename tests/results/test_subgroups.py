import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gee_jax as gj
from tests import samples

FRAME = samples.visits(clusters=60).assign(
    size=lambda d: pd.cut(d["w"], 3, labels=["small", "middle", "large"]), late=lambda d: 1 * (d["t"] > 2)
)
COLUMNS = ["estimate", "std_error", "df", "p_value", "conf_low", "conf_high"]


def as_block(formula, data, cluster):
    return gj.fit(gj.Regression(formula, family="binomial"), data, cluster=cluster)


@pytest.mark.sampled
@pytest.mark.parametrize(
    ("model", "formula", "crossed", "options"),
    [
        (gj.glm, "event ~ a + x", "a * size + x", {"family": "binomial"}),
        (gj.gee, "y ~ a + size", "a * size", {"corr": "exchangeable"}),
        (gj.glm, "y ~ a * size", "a * size", {}),
        (gj.cox, "Surv(exit, event) ~ a + strata(size)", "a + a:size + strata(size)", {}),
        (gj.ordinal_gee, "grade ~ x + a", "x + a * size", {"association": "independence"}),
        (as_block, "event ~ a + x", "a * size + x", {}),
    ],
)
def test_each_column_is_a_refit_with_its_interaction(model, formula, crossed, options):
    found = model(formula, FRAME, cluster="id", **options).subgroups("a", "size", "kc").frame.query("by == 'size'")
    full = model(f"{formula.partition('~')[0]} ~ {crossed}", FRAME, cluster="id", **options)
    terms = [f"a:size[T.{level}]" for level in ("middle", "large")]
    assert list(found.index) == ["size[small]", "size[middle]", "size[large]"]
    assert_allclose(found[COLUMNS], full.test(["a", *(f"a + {each}" for each in terms)], "kc").frame[COLUMNS], 1e-5)
    assert_allclose(found["interaction_p_value"], full.joint_test(terms, "kc").frame["p_value"].iloc[0], 1e-5)
    assert_allclose(found[["n[0]", "n[1]"]], pd.crosstab(FRAME["size"], FRAME["a"]))
    if "event" in formula:
        assert_allclose(
            found[["events[0]", "events[1]"]], pd.crosstab(FRAME["size"], FRAME["a"], FRAME["event"], aggfunc="sum")
        )


@pytest.mark.slow
def test_three_arms_missing_levels_and_a_level_with_one_arm():
    frame = FRAME.assign(arm=np.array(["b", "c", "d"])[FRAME["id"] % 3], late=FRAME["late"].mask(FRAME.index < 9))
    fit = gj.glm("y ~ arm", frame.assign(lone=frame["id"] == 0), cluster="id")
    with pytest.warns(gj.InferenceWarning, match="lone\\[True\\] has no rows in arm\\[c\\]"):
        table = fit.subgroups("arm", ["late", "lone"])
    means = frame.groupby(["late", "arm"])["y"].mean().unstack()
    assert_allclose(table.frame.query("by == 'late'")["estimate"], means[["c", "d"]].sub(means["b"], axis=0).stack())
    rest, lone = frame.query("id > 0").groupby("arm")["y"].mean(), table.frame.query("by == 'lone'")
    assert_allclose(lone["estimate"], [rest["c"] - rest["b"], rest["d"] - rest["b"], np.nan, np.nan])
    assert "9 rows without late" in repr(table)


@pytest.mark.slow
def test_a_level_without_events_in_an_arm_leaves_the_others_their_effects():
    frame = FRAME.assign(event=FRAME["event"].mask((FRAME["size"] == "small") & (FRAME["a"] == 1), 0))
    with pytest.warns(gj.InferenceWarning, match=r"size\[small\] has no events in a\[1\]"):
        table = as_block("event ~ a", frame, "id").subgroups("a", "size")
    risks = frame.groupby(["size", "a"], observed=True)["event"].mean().unstack()[1:]
    assert_allclose(table.frame["estimate"][1:], [np.nan, *np.diff(np.log(risks / (1 - risks)))[:, 0]], rtol=1e-6)
    assert "Effect of a[1 vs 0] by subgroup" in repr(table) and table.frame["interaction_p_value"][1:].notna().all()


def test_the_forest_plot_has_the_numbers_on_each_line(close_figures):
    table = gj.glm("event ~ a + x", FRAME, cluster="id", family="binomial").subgroups("a", "size", exponentiate=True)
    ax, row = table.plot(), table.frame.iloc[2]
    assert ax.get_yticklabels()[2].get_text() == "size: middle" and ax.get_xlabel().startswith("Odds ratio")
    texts = [text.get_text() for text in ax.texts if text.xy == (1, 2)]
    assert texts[0] == f"{row['events[0]']}/{row['n[0]']}"
    assert_allclose(float(texts[2].split()[0]), row["estimate"], atol=0.005)


def test_effects_say_when_they_cannot_differ():
    def is_noted(formula, **split):
        return "no interaction of a" in repr(gj.glm(formula, FRAME, cluster="id").effects("a", **split).summary())

    assert is_noted("y ~ a + late", by="late") and is_noted("y ~ a + late", at={"late": [0, 1]})
    assert is_noted("y ~ a + late", by="size")
    assert not is_noted("y ~ a + a:late", by="late") and not is_noted("y ~ a + late", by="a")


@pytest.mark.parametrize(
    ("formula", "treatment", "by", "message"),
    [
        ("y ~ a + a:x", "a", "late", "depend on other terms"),
        ("y ~ a + x", "x", "late", "continuous"),
        ("y ~ a + x", "a", "x", "too many"),
        ("y ~ a + x", "a", "a", "other than the treatment"),
    ],
)
def test_what_cannot_work_is_explained(formula, treatment, by, message):
    with pytest.raises(gj.DataError, match=message):
        gj.glm(formula, FRAME, cluster="id").subgroups(treatment, by)
