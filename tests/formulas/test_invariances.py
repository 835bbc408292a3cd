"""Every formula model, crossed with every change to the table that must not matter."""

import re
from functools import cache

import jax
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

import gee_jax as gj
from gee_jax.engine import data_problem, shards, solution
from gee_jax.formulas import rank
from tests import samples

TERMS = "g + I(k**2) + x"
BINARY = {"cluster": "id", "family": "binomial"}


def declared(block, **fixed):
    def fitted(formula, data, *, cluster, where, **options):
        return gj.fit(block(formula, where=where.removeprefix("~ "), **fixed, **options), data, cluster=cluster)

    return fitted


def chained(formula, data, *, cluster, where, time):
    """The first block's weights are a product over the visits."""
    weights, where = gj.cumulative(lambda theta, row: 1.1, time), where.removeprefix("~ ")
    first = gj.Regression(formula, where=where, weights=weights, nuisance=True)
    second = gj.Regression(f"{formula.partition('~')[0]} ~ I(first**2)", where=where)
    return gj.fit(gj.stack(first=first, second=second), data, cluster=cluster)


READY, SEEN = gj.equations, {"cluster": "id", "where": "~ x.notna()"}
BLOCKS = {
    "custom": (
        declared(gj.CustomRegression, loss=samples.normal_loss, predictors={"log_sd": "~ 1"}),
        f"y ~ {TERMS}",
        SEEN,
    ),
    "quantile": (declared(READY.Quantile, q=0.4), f"y ~ {TERMS}", SEEN),
    "robust": (declared(READY.Robust), f"y ~ {TERMS}", SEEN),
    "tobit": (declared(READY.Tobit, lower=0), f"count ~ {TERMS}", SEEN),
    "aft": (declared(READY.AFT), f"Surv(positive, event) ~ {TERMS}", SEEN),
    "beta": (declared(READY.Beta), f"I(positive / (1 + positive)) ~ {TERMS}", SEEN),
    "balance": (declared(READY.Balance), f"event ~ {TERMS}", SEEN),
    "multinomial": (declared(READY.Multinomial), f"grade ~ {TERMS}", SEEN),
    "cox_block": (declared(READY.Cox, weights="w"), f"Surv(entry, exit, event) ~ {TERMS}", SEEN),
    "chain": (chained, f"y ~ {TERMS}", {**SEEN, "time": "t"}),
}
TRIALS = {
    "mmrm": (gj.gee, f"y ~ {TERMS}", {"cluster": "id", "corr": "mmrm", "time": "t"}),
    "decay": (gj.gee, f"y ~ {TERMS}", {"cluster": "id", "corr": "decay", "subcluster": "t"}),
    "cohort": (gj.gee, f"y ~ {TERMS}", {"cluster": "id", "corr": "cohort", "subcluster": "period", "subject": "side"}),
    "negative_binomial": (gj.glm, f"count ~ {TERMS}", {"cluster": "id", "family": "negative_binomial"}),
}
MODELS = {
    "block": (
        declared(gj.Regression),
        f"event ~ {TERMS}",
        {**BINARY, "corr": "ar1", "time": "t", "where": "~ x.notna()"},
    ),
    "gee": (gj.gee, f"count ~ {TERMS}", {**samples.POISSON, "precision_weights": "w"}),
    "ar1": (gj.gee, f"event ~ {TERMS}", {**BINARY, "corr": "ar1", "time": "t"}),
    "car1": (gj.gee, f"y ~ {TERMS}", {"cluster": "id", "corr": "car1", "time": "t"}),
    "unstructured": (gj.gee, f"y ~ {TERMS}", {"cluster": "id", "corr": "unstructured", "time": "t"}),
    "glm": (gj.glm, f"event ~ {TERMS}", {**BINARY, "precision_weights": "w"}),
    "gee3": (gj.gee3, f"y ~ {TERMS}", {"cluster": "id", "time": "t", "corr": "ar1", "scale": "~ g"}),
    "clogit": (gj.clogit, f"event ~ {TERMS}", {"strata": "id"}),
    "cox": (gj.cox, f"exit ~ {TERMS}", {"event": "event", "cluster": "id", "entry": "entry", "sampling_weights": "w"}),
    "augmented_gee": (gj.augmented_gee, "y ~ a", {"cluster": "id", "treatment": "a", "outcome_model": f"~ {TERMS}"}),
    "cluster_weighted_gee": (gj.cluster_weighted_gee, f"y ~ {TERMS}", {"cluster": "id"}),
    "paired_gee": (gj.paired_gee, f"event ~ {TERMS}", {"cluster": "id"}),
    "ordinal_gee": (gj.ordinal_gee, f"grade ~ {TERMS}", {"cluster": "id", "time": "t"}),
    "multinomial_gee": (gj.multinomial_gee, f"grade ~ {TERMS}", {"cluster": "id", "time": "t"}),
    "nested": (gj.gee, f"event ~ {TERMS}", {**BINARY, "corr": "nested", "subcluster": "period", "firth": True}),
    **TRIALS,
    **BLOCKS,
}
LEVELS = ["low", "high", "middle"]


def table():
    frame, rng = samples.visits(2, 60), np.random.default_rng(0)
    frame["g"] = pd.Categorical(rng.choice(LEVELS, len(frame)), LEVELS)
    frame["k"], frame["entry"] = rng.integers(1, 25, len(frame)), frame["exit"] // 3
    frame["x"] = (frame["x"] * 64).round().astype(float).mask(frame.index.isin([5, 40])) / 64  # exact in float32
    return frame.assign(period=frame["t"] // 3, side=frame["t"] % 2)


FRAME = table()


def answer(model, data, rename=lambda text: text, **changes):
    """The last mean coefficient's estimate, standard error and df."""
    function, formula, options = MODELS[model]
    named = ("cluster", "strata", "time", "event", "entry", "treatment", "precision_weights", "subcluster")
    options = {
        key: rename(value) if "~" in value else rename(value).strip("`") if key in named else value
        for key, value in options.items()
        if isinstance(value, str)
    } | {key: value for key, value in options.items() if not isinstance(value, str)}
    frame = function(rename(formula), data, **(options | changes)).summary("md").frame
    row = {"augmented_gee": 1, "gee3": 4, **dict.fromkeys(("custom", "tobit", "aft", "beta"), 4)}.get(model, -1)
    return frame.iloc[row][["estimate", "std_error", "df"]].to_numpy(float)


@cache
def expected(model):
    return answer(model, FRAME)


def assert_same(found, model, rtol=1e-6):
    """A smoothed derivative is settled to a few per cent."""
    assert_allclose(found[0], expected(model)[0], rtol=rtol, err_msg=model)
    assert_allclose(found[1:], expected(model)[1:], rtol=0.05 if model == "quantile" else rtol, err_msg=model)


def in_polars(frame):
    return pl.from_pandas(frame.astype({"g": str})).with_columns(pl.col("g").cast(pl.Enum(LEVELS)))


def with_true_nan(frame):
    return frame.assign(x=pd.arrays.ArrowExtensionArray(pa.array(frame["x"].to_numpy())))


def masked(frame):
    columns = {name: column.array if name == "g" else column.to_numpy() for name, column in frame.items()}
    return columns | {"x": np.ma.masked_equal(frame["x"].fillna(-99).to_numpy(), -99)}


def shuffled(data, seed=0):
    return data.sample(frac=1, random_state=seed)


CHANGES = {
    "polars": in_polars,
    "lazy polars": lambda d: in_polars(d).lazy(),
    "dict of polars": lambda d: in_polars(d).to_dict(),
    "arrow": lambda d: pa.Table.from_pandas(d),
    "dict of arrow": lambda d: {name: pa.array(column) for name, column in d.items()},
    "arrow-backed": lambda d: pa.Table.from_pandas(d).to_pandas(types_mapper=pd.ArrowDtype),
    "arrow-backed NaN": with_true_nan,
    "masked arrays": masked,
    "series in many orders": lambda d: {name: shuffled(d[name], seed) for seed, name in enumerate(d)},
    "nullable": lambda d: d.convert_dtypes(),
    "objects": lambda d: d.astype({name: object for name in d if name != "g"}),
    "narrow": lambda d: d.astype({"k": "int8", "t": "uint8", "count": "int16", "x": "float32", "event": bool}),
    "row order": shuffled,
    "column order": lambda d: d[d.columns[::-1]],
    "repeated index": lambda d: d.set_axis(d["t"].to_numpy()),
    "cluster labels": lambda d: d.assign(id=[f"site {7 * label % 61}" for label in d["id"]]),
    "huge cluster labels": lambda d: d.assign(id=2**62 - d["id"]),
    "level names": lambda d: d.assign(g=d["g"].cat.rename_categories(["1", "a:b", "[T.x]"])),
    "unused level": lambda d: d.assign(g=d["g"].cat.set_categories(["none", *LEVELS])),
    "origin of a covariate": lambda d: d.assign(x=d["x"] + 2018),
    "unit of another covariate": lambda d: d.assign(k=d["k"] * 1e4),
    "origin of time": lambda d: d.assign(t=d["t"] + 1990, exit=d["exit"] + 1990.1, entry=d["entry"] + 1990.1),
    "rounded time": lambda d: d.assign(
        **{name: (d[name] / 10 + d["w"] * 50 - d["w"] * 50) * 10 for name in ("t", "exit", "entry")}
    ),
    "weekly dates": lambda d: d.assign(
        t=pd.Timestamp("2024-03-01", tz="CET") + d["t"].map(lambda t: pd.DateOffset(weeks=2 * t))
    ),
    "hours as the clocks go back": lambda d: d.assign(
        t=pd.Timestamp("2024-10-27", tz="CET") + pd.to_timedelta(d["t"], "h")
    ),
    "milliseconds": lambda d: d.assign(t=pd.to_timedelta(250 * d["t"], "ms")),
}


@pytest.mark.sampled
@pytest.mark.filterwarnings("ignore::pandas.errors.PerformanceWarning")
@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("model", MODELS)
def test_the_same_data_give_the_same_answer(model, change):
    assert_same(answer(model, CHANGES[change](FRAME)), model)


@pytest.mark.parametrize("model", [pytest.param(m, marks=[pytest.mark.slow] * (m in BLOCKS | TRIALS)) for m in MODELS])
def test_names_do_not_matter(model):
    names = {
        "x": "dose_µg",
        "k": "class",
        "g": "arm.1",
        "id": "a b",
        "t": "C",
        "y": "area m²",
        "event": "I",
        "a": "a-b",
    }

    def rename(text):
        return re.sub(r"\b\w+\b", lambda word: f"`{names[word[0]]}`" if word[0] in names else word[0], text)

    assert_same(answer(model, FRAME.rename(columns=names), rename), model, 1e-9)


@pytest.mark.parametrize("unit", [1e-9, 1 / 365, 30.44, 1e9])
@pytest.mark.parametrize("model", ["car1", "unstructured", "cox", pytest.param("decay", marks=pytest.mark.slow)])
def test_the_unit_of_time_does_not_matter(model, unit):
    rescaled = FRAME.assign(**{name: FRAME[name] * unit for name in ("t", "exit", "entry")})
    assert_allclose(answer(model, rescaled), expected(model), rtol=1e-6)


@pytest.mark.parametrize("model", ["gee", "glm"])
def test_rows_of_zero_weight_do_not_matter(model):
    extra = FRAME.head(9).assign(w=0.0, x=1e6, g="other")
    padded = pd.concat([FRAME.astype({"g": str}), extra], ignore_index=True)
    assert_allclose(answer(model, padded), expected(model), rtol=1e-6)


@pytest.mark.slow
def test_the_paths_for_large_and_ill_conditioned_data_give_the_same(monkeypatch):
    for model in MODELS:
        expected(model)
    monkeypatch.setattr(rank, "_WELL_CONDITIONED", np.inf)
    monkeypatch.setattr(solution, "MOST_STORED", 0)
    for module in (data_problem, shards):
        monkeypatch.setattr(module, "SINGLE_PASS_WORK", 0)
    jax.clear_caches()  # the choice of path is compiled in
    try:
        for model in MODELS:
            assert_same(answer(model, FRAME), model)
    finally:
        jax.clear_caches()
