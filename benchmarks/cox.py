"""A Cox model with a cluster-robust summary."""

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


def lifelines(rows: int) -> Work:
    from lifelines import CoxPHFitter

    frame = data(rows)
    return lambda: CoxPHFitter().fit(frame, "time", "event", cluster_col="id").summary[["coef", "se(coef)"]]


def run() -> None:
    small, large = measure(ours, 20_000), measure(ours, 200_000)
    compare("Cox: 20,000 rows", small, "lifelines", measure(lifelines, 20_000, repeats=0), rtol=1e-3)
    print(f"  200,000 rows: {large}; {large.warm / small.warm:.1f} times as long warm")
