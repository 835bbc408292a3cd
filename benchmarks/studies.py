"""What a methods paper and a trial's planner wait for, beside the last release."""

from typing import Any

from benchmarks.harness import Work, beside_released, measure
from benchmarks.released import SECOND

METHODS = ["sandwich/normal", "kc/satterthwaite"]
EXTERNAL_REPLICATES = 5000


def _running(study: Any, replicates: int) -> Work:
    return lambda: study.run(replicates, progress=False).summary().frame[["mean_se", "rejection", "failed"]]


def binary_trials(clusters: list[int], replicates: int) -> Work:
    import gee_jax as gj

    grid = {"family": ["binomial"], "size": [15], "intercept": [-0.5], "clusters": clusters}
    model, arm = gj.models.GEE("binomial", corr="exchangeable"), {"arm": gj.Target([0, 1])}
    return lambda: _running(gj.Study(gj.generators.cluster_trial, model, arm, METHODS, grid=grid), replicates)()


def doubly_robust() -> Work:
    import jax

    import gee_jax as gj

    def generate(key: Any) -> Any:
        u, v, choice, noise = jax.random.normal(key, (4, 250, 1))
        a = 1.0 * (0.4 * u - 0.3 * v + 1.6 * choice > 0)
        return gj.Clusters({"u": u, "v": v, "a": a, "y": a + u + 0.5 * v + noise})

    def effect(theta: Any, row: Any) -> Any:
        a, p, on, off = row["a"], row["propensity"], row["outcome.on"], row["outcome.off"]
        return on - off + a * (row["y"] - on) / p - (1 - a) * (row["y"] - off) / (1 - p) - theta["effect"]

    system = gj.stack(
        propensity=gj.Regression("a ~ u + v", family="binomial", nuisance=True),
        outcome=gj.Regression("y ~ a + u + v", at={"on": {"a": 1}, "off": {"a": 0}}, nuisance=True),
        effect=gj.Equation(effect, 0.0),
    )
    return _running(gj.Study(generate, system, {"effect": gj.Target("effect", 1.0)}, ["kc_stack/welch"]), 4000)


def calibrating_a_trial() -> Work:
    import gee_jax as gj

    formula = "certified ~ award + girl + prior_score + sector"
    fit = gj.gee(formula, gj.datasets.load("awards"), cluster="school", family="binomial")
    return lambda: fit.calibrate("award").frame[["rejection", "width"]]


def planning() -> Work:
    import gee_jax as gj

    trial = {"family": "binomial", "size": 20, "size_cv": 0.5, "intercept": -0.85, "effect": 0.6}
    model, arm = gj.models.GEE("binomial", corr="exchangeable"), {"arm": gj.Target([0, 1], "effect")}

    def work() -> Any:
        study = gj.Study(gj.generators.cluster_trial, model, arm, METHODS[1:], {"planned": trial})
        table = study.smallest("clusters", range(10, 74, 4), replicates=1000)
        return table.frame[["value", "value_low", "value_high", "power", "size"]]

    return work


def idle_externals(generates: bool, compiled: bool) -> Work:
    """Functions that take no time themselves, so that all of it is the study's."""
    import numpy as np
    import pandas as pd

    import gee_jax as gj

    answer = pd.DataFrame({"estimate": [0.0], "std_error": [1.0]}, index=["arm"])
    rng, cluster = np.random.default_rng(0), np.arange(200) // 10
    tables = [pd.DataFrame({"cluster": cluster, "arm": cluster % 2, "y": rng.normal(size=200)}) for _ in range(9)]
    generate = gj.External(lambda rng: tables[rng.integers(9)]) if generates else gj.generators.cluster_trial
    model = gj.Regression("y ~ arm") if compiled else gj.External(lambda table: answer)
    return _running(gj.Study(generate, model, {"arm": gj.Target("arm")}, METHODS[1:]), EXTERNAL_REPLICATES)


def run_planning() -> None:
    beside_released("The number of clusters among 16, with 1,000 replicates", planning, repeats=0, commit=SECOND)


def run_external() -> None:
    kinds = {
        "estimator": (False, False),
        "generator and estimator": (True, False),
        "generator, for a GEE": (True, True),
    }
    for name, kind in kinds.items():
        found = measure(idle_externals, *kind, repeats=1)
        first, warm = (1000 * each / EXTERNAL_REPLICATES for each in (found.first, found.warm))
        print(f"An idle External {name}: {first:.2f} ms a replicate with starting, {warm:.2f} ms warm", flush=True)


def run_trials() -> None:
    beside_released("5,000 binary trials of 16 × 15", binary_trials, [16], 5000, repeats=1, commit=SECOND)


def run_grid() -> None:
    title = "Eight numbers of clusters, 1,000 trials each"
    beside_released(title, binary_trials, list(range(8, 40, 4)), 1000, repeats=0, commit=SECOND)


def run_doubly_robust() -> None:
    beside_released("4,000 doubly robust stacks of 250 rows", doubly_robust, repeats=3, commit=SECOND)


def run_calibrate() -> None:
    beside_released("calibrate on 3,821 rows in 39 schools", calibrating_a_trial, repeats=0, commit=SECOND)
