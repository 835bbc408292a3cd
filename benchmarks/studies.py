"""What a methods paper and a trial's planner wait for, beside the last release."""

from typing import Any

from benchmarks.harness import Work, beside_released
from benchmarks.released import SECOND

METHODS = ["sandwich/normal", "kc/satterthwaite"]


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


def run_trials() -> None:
    beside_released("5,000 binary trials of 16 × 15", binary_trials, [16], 5000, repeats=1, commit=SECOND)


def run_grid() -> None:
    title = "Eight numbers of clusters, 1,000 trials each"
    beside_released(title, binary_trials, list(range(8, 40, 4)), 1000, repeats=0, commit=SECOND)


def run_doubly_robust() -> None:
    beside_released("4,000 doubly robust stacks of 250 rows", doubly_robust, repeats=3, commit=SECOND)


def run_calibrate() -> None:
    beside_released("calibrate on 3,821 rows in 39 schools", calibrating_a_trial, repeats=0, commit=SECOND)
