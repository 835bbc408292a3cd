"""Wrote the archives beside it, which every later release must open. Never write one of them again.

    python write.py ARCHIVE.zip [NAME...] && xz -9e ARCHIVE.zip

An archive has a pickle of each fit, its file if the release could save one, and that release's own answers.
`first_release.zip.xz` is from commit 62533bf, and `version_1.zip.xz` came with `fit.save`.
"""

import json
import pickle
import sys
import tempfile
import warnings
import zipfile
from functools import cache
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy.special import expit

import gee_jax as gj

KNOT, ORDER = 0.25, ["mid", "low", "high"]


def table(seed=0):
    rng = np.random.default_rng(seed)
    d = pd.DataFrame({"id": np.repeat(np.arange(24), 4), "t": np.tile([1, 2, 3, 4], 24)})
    d["a"], d["x"], d["w"] = d["id"] % 2, rng.normal(size=96), rng.uniform(0.5, 2, 96)
    eta = 0.3 + 0.5 * d["x"] - 0.4 * d["a"] + 0.6 * rng.normal(size=24)[d["id"]]
    d["y"], d["count"] = eta + rng.normal(size=96), rng.poisson(np.exp(eta + 0.5))
    d["event"], d["positive"] = 1 * (rng.random(96) < expit(eta)), rng.gamma(4, np.exp(eta / 2) / 4)
    d["exit"], d["z"] = np.ceil(10 * rng.exponential(np.exp(-eta))), d["x"] + rng.normal(size=96)
    d["grade"] = pd.cut(d["y"], [-9, -0.4, 0.7, 9], labels=["poor", "fair", "good"])
    d["dose"] = pd.Categorical.from_codes(rng.integers(0, 3, 96), ["low", "mid", "high"], ordered=True)
    d["site"], d["clinic"] = rng.choice(["Oslo", "Zürich", "Lima"], 96), [f"c{each:02}" for each in d["id"]]
    d["day"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(0, 300, 96), "D")
    d["when"] = (pd.Timestamp("2021-03-01") + pd.to_timedelta(d["id"], "D")).dt.tz_localize("Europe/Oslo")
    d["rater"], d["period"], d["time"] = rng.integers(0, 9, 96), d["t"] // 3, d["t"] + rng.uniform(0, 0.5, 96)
    stays = (d["t"] == 1) | (rng.random(96) < expit(1.8 + 0.5 * d["y"].shift().fillna(0)))
    d["later"] = d["y"].where(stays.groupby(d["id"]).cummin())
    d["gappy"] = d["x"].mask(rng.random(96) < 0.12)
    return d


D, NEW = table(), table(1).iloc[[0, 5, 10, 15]].assign(x=[-0.5, 0, 0.3, 1], w=[0.9, 1, 1.2, 1.5])
ID = {"cluster": "id"}
POISSON = {"cluster": "id", "family": "poisson", "corr": "exchangeable", "time": "t"}


def bent(x):
    return abs(x) ** 1.5


@cache
def gee(seed=0):
    return gj.gee("count ~ x + a", table(seed), **POISSON)


@cache
def glm():
    return gj.glm("y ~ x + a", D, **ID)


@cache
def own():
    def line(theta, row):
        return (row["y"] - theta["level"] - theta["slope"][0] * row["x"]) * jnp.array([1, row["x"]])

    def both(theta, row):
        level, slope = line(theta, row)
        return {"level": level, "slope": slope[None]}

    return gj.fit(gj.Equation(both, {"slope": np.zeros(1), "level": 0.0}), D[["id", "x", "y"]], **ID)


@cache
def weighted():
    system = gj.stack(
        chance=gj.Regression("event ~ x", family="binomial", nuisance=True),
        mean=gj.Equation(lambda theta, row: row["event"] / row["chance"] * (row["y"] - theta["mean"]), 0.0),
    )
    return gj.fit(system, D[["id", "x", "y", "event"]], **ID)


def moments(theta, row):
    return (row["y"] - theta[0] - theta[1] * row["x"]) * jnp.array([1, row["x"], row["z"]])


def asked(fit):
    fit.summary()
    return fit


def late():
    """Its function reads a variable that changes before pickling."""
    shift = [1.0]
    fit = gee().transform(lambda theta: theta["mean"][1] * shift[0])
    shift[0] = 2.0
    return fit


ALWAYS = ["fit", "fit.coef", "fit.theta", "fit.summary()"]
ANY = [*ALWAYS, "fit.clusters", "fit.scores", "fit.omegas", "fit.bread", "fit.summary('kc_stack')", "fit.influence()"]
TERMS = [*ANY, "fit.anova('md')", "fit.anova(type=3)"]
MEAN = [*TERMS, "fit.predict()", "fit.predict(NEW, 'kc')", "fit.effects('a').summary()"]
REGRESSION = [*MEAN, "fit.residuals('pearson')", "fit.qic()"]
ROWS = ["fit.summary('cr2')", "fit.cov('pan')"]
CORRELATION = [*ALWAYS, *ROWS, "fit.transform(lambda theta: theta['corr']).summary('kc_stack')"]
CODING = [*ALWAYS, "fit.anova()", "fit.anova(type=3)", "fit.predict(NEW)", "fit.means('a', over='grid').summary()"]
AGAIN = "fit.transform(lambda theta: jnp.exp(jax.tree.leaves(theta)[0])).summary('kc')"

# Each fit, and what it is asked.
CASES = {
    "gee": (
        gee,
        [
            *REGRESSION,
            *CORRELATION[4:],
            "fit.compare('a').frame",
            "fit.test('x - a = 0', 'model')",
            "fit.joint_test(['x', 'a'], 'cr2', 'hotelling')",
            "fit.simultaneous(cov='kc').frame.iloc[:, :3]",
            "fit.cov(gj.NeweyWest(2))",
            "fit.cov(gj.Stratified(np.arange(24) % 3))",
            "fit.effects('x', by=D['site']).summary('md')",
            "gj.joint({'m': fit, 'n': fit.means('a')}).summary('kc_stack')",
            "gj.pool([fit, fit]).predict(NEW)",
            "gj.side_by_side([fit, fit])",
        ],
    ),
    "glm": (glm, [*REGRESSION, *ROWS, "fit.transform(lambda theta: theta['x'] / theta['scale']).summary()"]),
    "rows": (lambda: gj.glm("y ~ gappy + a", D), [*REGRESSION, "fit.cov('minque')"]),
    "ar1": (lambda: gj.gee("y ~ x + a", D, cluster="clinic", corr="ar1", time="t"), CORRELATION),
    "car1": (lambda: gj.gee("y ~ x + a", D, cluster="when", corr="car1", time="time"), [*CORRELATION, "fit.clusters"]),
    "unstructured": (lambda: gj.gee("y ~ x + a", D, **ID, corr="unstructured", time="t"), CORRELATION),
    "m_dependent": (lambda: gj.gee("y ~ x + a", D, **ID, corr="m-dependent", m=2, time="t"), [*ALWAYS, *ROWS]),
    "nested": (lambda: gj.gee("y ~ x + a", D, **ID, corr="nested", subcluster="period"), [*ALWAYS, *ROWS]),
    "fixed": (lambda: gj.gee("y ~ x + a", D, **ID, corr=0.3, scale=2.0, precision_weights="w"), [*REGRESSION, *ROWS]),
    "matrix": (lambda: gj.gee("y ~ x + a", D, **ID, corr=0.2 + 0.8 * np.eye(4), time="t"), [*ALWAYS, *ROWS]),
    "exact": (lambda: gj.gee("count ~ x + a", D, **POISSON, derivative="exact"), [*ANY, *ROWS]),
    "weights": (
        lambda: gj.glm("count ~ x + a + offset(log(t))", D, **ID, family="tweedie(1.2345678)", sampling_weights="w"),
        REGRESSION,
    ),
    "firth": (lambda: gj.glm("event ~ x + a", D, family="binomial", firth=True), [*MEAN, "fit.summary('model')"]),
    "multiway": (lambda: gj.glm("y ~ x + a", D, cluster=["id", "rater"]), [*ALWAYS, "fit.clusters", "fit.anova()"]),
    "family": (lambda: gj.glm("positive ~ x + a", D, **ID, family=gj.Family(lambda mu: mu**2, "log")), REGRESSION),
    "link": (lambda: gj.glm("positive ~ x + a", D, **ID, link=lambda mu: jnp.log(mu)), REGRESSION),
    "splines": (lambda: gj.glm("y ~ a * ns(x, df=2) + bs(w, df=3) + poly(t, 2)", D, **ID), CODING),
    "factors": (
        lambda: gj.glm("y ~ C(a, contr.sum) * C(site, contr.treatment('Oslo')) + C(dose, contr.poly)", D, **ID),
        [*CODING, "fit.effects('dose', pairs='all').summary()"],
    ),
    "values": (
        lambda: gj.glm("y ~ 0 + C(dose, levels=ORDER) + a + I((x > KNOT) + 1) + np.log(w / w.mean())", D, **ID),
        CODING,
    ),
    "dates": (
        lambda: gj.glm("y ~ a + I((day - day.min()).dt.days) + I(dose > 'low') + pd.cut(x, [-9, 0, 9])", D, **ID),
        CODING,
    ),
    "far": (lambda: gj.glm("y ~ a + I(w + 2000) + I((w + 2000) ** 2)", D, **ID), [*CODING, *ROWS]),
    "function": (lambda: gj.glm("y ~ a * site + bent(x)", D, **ID), [*CODING, "fit.predict()"]),
    "gee3": (lambda: gj.gee3("y ~ x + a", D, **ID, time="t", scale="~ a"), REGRESSION),
    "clogit": (lambda: gj.clogit("event ~ x + site", D, strata="id"), TERMS),
    "cox": (lambda: gj.cox("exit ~ ns(x, df=2) + C(site, contr.helmert) * a", D, event="event", **ID), TERMS),
    "augmented": (lambda: gj.augmented_gee("y ~ a", D, **ID, treatment="a", outcome_model="~ x"), REGRESSION),
    "dropout": (
        lambda: gj.dropout_gee("later ~ ns(x, df=2) + a", D, **ID, time="t", dropout="previous(later)", corr="ar1"),
        [*MEAN, "fit.residuals()", "fit.transform(lambda theta: theta['dropout']).summary()"],
    ),
    "cluster_weighted": (lambda: gj.cluster_weighted_gee("y ~ gappy + a", D, **ID), REGRESSION),
    "cluster_resampled": (
        lambda: gj.cluster_weighted_gee("y ~ x + a", D, **ID, resamples=50),
        [*ALWAYS, "fit.predict(NEW)", "fit.effects('a').summary()", "fit.se('kc')"],
    ),
    "paired": (lambda: gj.paired_gee("event ~ x + w", D, **ID), TERMS),
    "paired_resampled": (lambda: gj.paired_gee("event ~ x", D, **ID, resamples=50), ALWAYS),
    "ordinal": (
        lambda: gj.ordinal_gee("grade ~ x + a", D, **ID, time="t", link="probit"),
        [*MEAN, "fit.transform(lambda theta: theta['association']).summary()"],
    ),
    "multinomial": (lambda: gj.multinomial_gee("grade ~ x + a", D, **ID, association="independence"), MEAN),
    "own": (own, [*ANY, AGAIN, "fit.se('jackknife')", "fit.score_test('level = 0')"]),
    "stack": (weighted, [*ANY, "fit.se('kc')", "fit.transform(lambda theta: theta['chance']).summary()"]),
    "regression": (
        lambda: gj.fit(
            gj.Regression("y ~ x + site", corr="exchangeable", time="t", where="gappy.notna()"),
            D[["id", "t", "x", "y", "site", "gappy"]],
            **ID,
        ),
        [*TERMS, "fit.summary('cr2')", "fit.transform(lambda theta: theta['theta.corr']).summary()"],
    ),
    "lone_regression": (
        lambda: gj.fit(gj.Regression("y ~ ns(x, df=2) + a", where="gappy.notna()"), D, **ID),
        [*REGRESSION, "fit.summary('cr2')"],
    ),
    "regressions": (
        lambda: gj.fit(
            gj.stack(one=gj.Regression("y ~ x"), two=gj.Regression("count ~ dose", family="poisson", weights="w")),
            D[["id", "x", "y", "count", "dose", "w"]],
            **ID,
        ),
        TERMS,
    ),
    "moments": (
        lambda: gj.fit(gj.Moments(moments, np.zeros(2)), D[["id", "x", "y", "z"]], **ID),
        [*ANY, "fit.overidentification()"],
    ),
    "from_scores": (lambda: gj.from_scores(gee().coef, gee().scores, gee().omegas), [*ANY, AGAIN]),
    "joint": (
        lambda: gj.joint({"g": gee(), "n": glm(), "o": own()}),
        [*TERMS, "fit.transform(lambda theta: theta['g']['corr']).summary('kc_stack')"],
    ),
    "joint_of_effects": (lambda: gj.joint({"g": gee().effects("a", kind="ratio"), "n": glm()}), [*TERMS, AGAIN]),
    "pool": (lambda: gj.pool([gee(), gee(1)]), MEAN),
    "pooled_means": (lambda: gj.pool([gee(), gee(1)]).means("a"), [*ALWAYS, AGAIN]),
    "means": (lambda: gee().means("a", at={"x": [0, 1]}), [*ANY, AGAIN]),
    "slopes": (lambda: gee().effects("x", by="a"), [*ANY, "fit.joint_test('x')"]),
    "transform": (lambda: gee().transform(lambda theta: {"r": jnp.exp(theta["a"]), "c": theta["corr"]}), [*ANY, AGAIN]),
    "transform_asked": (lambda: asked(own().transform(lambda theta: theta["level"] * theta["slope"])), ANY),
    "transform_twice": (
        lambda: gee().effects("a", kind="ratio").transform(lambda t: t["a[1 vs 0]"] / 2).transform(jnp.exp),
        ANY,
    ),
    "transform_late": (late, ALWAYS),
}


def answer(question, fit):
    """As JSON: the words of the result, and its numbers. For a refusal, None."""
    try:
        with warnings.catch_warnings(action="ignore"):
            result = eval(question, {**globals(), "fit": fit})
    except gj.DataError:
        return None
    words = []
    if hasattr(result, "frame"):
        words, result = [*repr(result).splitlines()[:2], *result.notes], result.frame
    if isinstance(result, pd.Series | pd.DataFrame):
        frame = pd.DataFrame(result)
        words += map(str, [*frame.index, *frame.columns, *frame.select_dtypes(exclude="number").to_numpy().ravel()])
        result = frame.select_dtypes("number").to_numpy(float)
    if isinstance(result, pd.Index | gj.Fit):
        return {"words": list(map(str, result)) if isinstance(result, pd.Index) else [repr(result)], "numbers": []}
    leaves = jax.tree.leaves_with_path(jax.tree.map(dict, result, is_leaf=_is_blocks) if _is_blocks(result) else result)
    words += [f"{jax.tree_util.keystr(path)}{np.shape(leaf)}" for path, leaf in leaves]
    return {"words": words, "numbers": [float(f"{each:.10g}") for _, leaf in leaves for each in np.ravel(leaf)]}


def _is_blocks(node):
    return isinstance(node, dict) and type(node) is not dict


def _without_paths(payload):
    """Functions that are pickled by value name their files. Text of the same length leaves the pickle valid."""
    for place in map(str, (Path(__file__).parent, Path(gj.__file__).parent, sys.prefix, sys.base_prefix)):
        payload = payload.replace(place.encode(), b"_" * len(place.encode()))
    return payload


def write(target, *names):
    warnings.simplefilter("ignore")
    with zipfile.ZipFile(target, "x") as archive, tempfile.TemporaryDirectory() as folder:
        for name in names or CASES:
            make, questions = CASES[name]
            fit = make()
            archive.writestr(f"{name}.pickle", _without_paths(pickle.dumps(fit)))
            if hasattr(fit, "save"):
                fit.save(path := Path(folder) / "fit")
                archive.write(path, f"{name}.gj")
            archive.writestr(f"{name}.json", json.dumps({each: answer(each, fit) for each in questions}))


if __name__ == "__main__":
    write(*sys.argv[1:])
