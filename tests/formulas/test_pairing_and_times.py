"""Which rows belong together, and when they were seen."""

import resource
import sys

import numpy as np
import pandas as pd
import polars as pl
import psutil
import pytest
from numpy.testing import assert_allclose

import gee_jax as gj
from gee_jax import limits
from gee_jax.formulas.survival import linked_risk_sets
from tests import samples

FRAME = samples.visits(4, 40)


def test_series_that_cannot_be_aligned_are_refused():
    for other in ({"x": FRAME["x"].set_axis(FRAME.index + 1)}, {"x": FRAME["x"][::-1], "w": np.ones(len(FRAME))}):
        with pytest.raises(gj.DataError, match="different indexes"):
            gj.glm("y ~ x", {"y": FRAME["y"], **other})


KEPT = FRAME[FRAME["w"] < 1.8]


@pytest.mark.parametrize(
    ("whole", "other"),
    [
        (pl.from_pandas(FRAME), pl.from_pandas(KEPT)),
        (pl.from_pandas(FRAME), pl.from_pandas(FRAME).sort("w")),
        (FRAME.to_dict("list"), KEPT.to_dict("list")),
        (FRAME, KEPT.reset_index(drop=True)),
        (FRAME.set_index("t"), KEPT.set_index("t")),
    ],
)
def test_joint_refuses_to_pair_different_rows_by_position(whole, other):
    with pytest.raises(gj.DataError, match=r"filtered or sorted.*cluster="):
        gj.joint({"a": gj.glm("y ~ x", whole), "b": gj.glm("count ~ x", other)})


@pytest.mark.parametrize("other", [KEPT, FRAME.head(50), FRAME[::-1], FRAME.assign(x=np.exp(FRAME["x"]))])
def test_joint_pairs_rows_by_an_index_that_was_kept(other):
    by_index = gj.joint({"a": gj.glm("y ~ x", FRAME), "b": gj.glm("count ~ x", other)})
    labelled = {"a": gj.glm("y ~ x", FRAME, cluster=FRAME.index), "b": gj.glm("count ~ x", other, cluster=other.index)}
    assert_allclose(by_index.cov(), gj.joint(labelled).cov())


@pytest.mark.parametrize("origin", [pd.Timedelta(0), pd.Timestamp("2024-01-01")])
def test_visits_keep_their_identity_when_nobody_has_both_the_first_and_the_last(origin):
    data = samples.visits(4, 120).query("t != 1 + 3 * (id % 2)")
    data = data[data["id"] % 3 > 0]
    options = {"cluster": "id", "corr": "unstructured", "time": "t"}
    dated = data.assign(t=origin + pd.to_timedelta(7 * data["t"], "D"))
    assert_allclose(gj.gee("y ~ x", dated, **options).coef, gj.gee("y ~ x", data, **options).coef)


def test_one_huge_time_does_not_tie_the_others():
    fits = (
        gj.cox("exit ~ x", FRAME.assign(exit=FRAME["exit"].mask(FRAME.index == 0, last)), event="event")
        for last in (1e3, 1e14)
    )
    assert_allclose(*(fit.coef for fit in fits))


def start_stop():
    rows = FRAME.loc[FRAME.index.repeat(last := FRAME["exit"].clip(upper=4).astype(int))]
    stop = rows.groupby(level=0).cumcount() + 1
    return rows.assign(stop=stop, start=stop - 1, event=rows["event"] * (stop == last[rows.index]))


@pytest.mark.parametrize("term", ["np.log(stop)", "I(start > 1)", "I(stop / 10 + w - w)", "I(stop * a)"])
def test_a_cox_term_that_is_constant_in_every_risk_set_is_named(term):
    with pytest.raises(gj.DataError, match=r"never varies.*risk set"):
        gj.cox(f"stop ~ x + {term}", start_stop(), event="event", entry="start", strata="a")


def test_cox_terms_that_differ_by_a_function_of_time_are_collinear():
    with pytest.raises(gj.DataError, match=r"collinear.*risk set"):
        gj.cox("stop ~ x + I(x + stop)", start_stop(), event="event", entry="start")


@pytest.mark.parametrize("seed", range(20))
def test_linked_risk_sets_equal_a_graph_search(seed):
    from scipy.sparse.csgraph import connected_components

    rng = np.random.default_rng(seed)
    stratum, entry, died = rng.integers(0, 2, 25), rng.integers(0, 20, 25), rng.random(25) < 0.5
    end = entry + rng.integers(1, 5, 25)
    at_risk = (stratum[:, None] == stratum[died]) & (entry[:, None] < end[died]) & (end[died] <= end[:, None])
    expected = np.where(at_risk.any(1), connected_components(at_risk @ at_risk.T)[1], -1)
    found = linked_risk_sets(stratum, entry, end, died)
    assert ((found < 0) == (expected < 0)).all()
    assert ((found[:, None] == found) == (expected[:, None] == expected)).all()


@pytest.mark.skipif(sys.platform != "linux", reason="the limits are Linux's")
def test_the_memory_check_sees_the_limits_of_the_process(monkeypatch, tmp_path):
    before = resource.getrlimit(resource.RLIMIT_AS)
    resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + 400_000_000, before[1]))
    try:
        with pytest.raises(gj.DataError, match=r"limit of 0\.[34] GB"):
            limits.require_memory(5e8, "This", "")
    finally:
        resource.setrlimit(resource.RLIMIT_AS, before)
    (job := tmp_path / "job" / "step").mkdir(parents=True)
    for folder, limit in ((job, "max"), (job.parent, "1000")):
        for name, text in {"memory.max": limit, "memory.current": "900", "memory.stat": "inactive_file 200"}.items():
            (folder / name).write_text(text)
    monkeypatch.setattr(limits, "_CGROUPS", [(tmp_path, *limits._CGROUPS[0][1:])])
    assert list(limits._free_in_cgroups("0::/job/step\n")) == [300]
