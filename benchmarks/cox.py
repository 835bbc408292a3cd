"""A Cox model with a cluster-robust summary, and its curves."""

import numpy as np
import pandas as pd

from benchmarks.harness import Work, compare, measure


def data(rows: int) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(rows, 4)), columns=list("abcd"))
    time = rng.exponential(np.exp(-0.3 * frame.sum(axis=1)))
    return frame.assign(time=time, event=rng.random(rows) < 0.7, id=np.arange(rows) // 5)


def ours(rows: int) -> Work:
    from gee_jax import cox

    frame = data(rows)
    return lambda: cox("time ~ a + b + c + d", frame, event="event", cluster="id").summary().frame.iloc[:, :2]


def curves(rows: int) -> Work:
    from gee_jax import cox

    frame = data(rows).assign(a=lambda each: each["a"] > 0)

    def work() -> np.ndarray:
        fit = cox("time ~ a + b + c + d", frame, event="event", cluster="id")
        fit.proportional_hazards_test()
        fit.restricted_mean(1.0, "a")
        return fit.survival([0.25, 0.5, 1.0], "a").se()

    return work


def lifelines(rows: int) -> Work:
    from lifelines import CoxPHFitter

    frame = data(rows)
    return lambda: CoxPHFitter().fit(frame, "time", "event", cluster_col="id").summary[["coef", "se(coef)"]]


def run() -> None:
    small, large = measure(ours, 20_000), measure(ours, 200_000)
    compare("Cox: 20,000 rows", small, "lifelines", measure(lifelines, 20_000, repeats=0), rtol=1e-3)
    print(f"  200,000 rows: {large}; {large.warm / small.warm:.1f} times as long warm")


def run_curves() -> None:
    for rows in (20_000, 200_000):
        print(f"Cox, survival, restricted means and proportionality: {rows:,} rows: {measure(curves, rows, repeats=1)}")
