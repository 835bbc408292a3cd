"""Programs are shared where only names differ, and only so many are kept."""

import gc

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gee_jax as gj
from gee_jax.tracing import keeping
from gee_jax.tracing.compilation import Compiled, jitted

_rng = np.random.default_rng(0)
FRAME = pd.DataFrame(_rng.uniform(1, 2, (40, 6)), columns=list("yxwuvz")).assign(id=np.arange(40) // 4)


def programs():
    gc.collect()
    return len(jax.devices()[0].client.live_executables())


def least_squares(frame, y, x, w):
    root = np.sqrt(frame[w].to_numpy())
    return np.linalg.lstsq(np.c_[root, root * frame[x]], root * frame[y])[0]


@pytest.mark.sampled
@pytest.mark.parametrize("corr", ["independence", "exchangeable"])
def test_other_names_and_tables_compile_nothing(corr, compilations):
    def fitted(frame, y, x, w):
        fit = gj.fit(gj.Regression(f"{y} ~ {x}", weights=w, corr=corr), frame, cluster="id")
        assert list(fit.summary().frame.index) == ["Intercept", x]
        assert corr != "independence" or np.allclose(fit.coef, least_squares(frame, y, x, w))

    fitted(FRAME, *"yxw")
    compilations.clear()
    fitted(FRAME, *"uvz")
    fitted(FRAME.rename(columns=str.upper).rename(columns={"ID": "id"}), *"ZYX")
    assert not compilations


@pytest.mark.slow
def test_other_names_compile_nothing_in_a_stack(compilations):
    def fitted(y, x, w):
        mean = gj.Equation(lambda theta, row: row["line"] - theta["mean"], 0.0)
        fit = gj.fit(gj.stack(line=gj.Regression(f"{y} ~ {x}", weights=w), mean=mean), FRAME, cluster="id")
        line = least_squares(FRAME, y, x, w)
        assert list(fit.coef.index) == ["line.Intercept", f"line.{x}", "mean"]
        assert_allclose(fit.coef, [*line, line @ [1, FRAME[x].mean()]])

    fitted(*"yxw")
    compilations.clear()
    fitted(*"uvz")
    assert not compilations


@pytest.mark.slow
def test_a_shared_program_still_calibrates_its_own_response():
    def generate(key, theta, clusters):
        return {"u": clusters.columns["z"] * jax.random.normal(key, clusters.mask.shape)}

    gj.fit(gj.Regression("y ~ x"), FRAME, cluster="id")
    fit = gj.fit(gj.Regression("u ~ x"), FRAME, cluster="id")
    table = fit.calibrate("x", methods=["sandwich/normal"], generate=generate, replicates=400)
    assert 0 < table.frame["rejection"].iloc[0] < 0.3  # with a response that never changed it would be 0 or 1
    assert set(table.data(0)) == set(FRAME)


def test_a_jitted_function_works_inside_a_users_transformations():
    labelled = jitted(lambda x, label: {"label": label, "value": x**2})
    assert labelled(np.array(3.0), "a")["label"] == "a"
    slopes = jax.jit(jax.vmap(jax.grad(lambda x: labelled(x, "b")["value"])))(np.arange(3.0))
    assert slopes.tolist() == [0, 2, 4]


@pytest.mark.slow  # later tests must compile again
@pytest.mark.parametrize("compiling", [Compiled, jitted])
def test_a_program_that_has_long_been_idle_is_freed(compiling):
    scaled, other = compiling(lambda x, factor: x * factor), keeping.kept(lambda number: number)
    assert scaled(np.ones(2), 3).tolist() == [3, 3]
    list(map(other, range(keeping._MOST_KEPT)))
    before = programs()
    assert [scaled(np.ones(1), factor)[0].item() for factor in range(3)] == [0, 1, 2]
    held = programs()
    list(map(other, range(keeping._MOST_KEPT)))
    assert held - programs() == 3 <= held - before


@pytest.mark.slow
@pytest.mark.skipif(not keeping._MAPS.exists(), reason="only Linux counts maps")
def test_every_program_goes_before_the_maps_run_out(monkeypatch, tmp_path):
    Compiled(lambda x: x + 1)(np.ones(2))
    (limit := tmp_path / "limit").write_text(str(keeping._maps()))
    monkeypatch.setattr(keeping, "_MOST_MAPS", limit)
    monkeypatch.setattr(keeping, "_other_maps", 0)
    before = programs()
    keeping.kept(lambda: None)()
    assert programs() < before
