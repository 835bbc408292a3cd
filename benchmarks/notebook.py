"""First calls on small data, where the wait is for tracing and compiling."""

import numpy as np
import pandas as pd

from benchmarks import small
from benchmarks.harness import Work, beside_released

RESPIRATORY = small.DATA.with_name("respiratory.csv")
MODELS = [
    ("good ~ active", {}),
    ("good ~ active + baseline", {"corr": "exchangeable"}),
    ("good ~ active + baseline + age", {"corr": "ar1", "time": "visit"}),
    ("good ~ active * visit + baseline + age + C(center)", {"corr": "exchangeable"}),
]


def exploring() -> Work:
    from gee_jax import gee

    frame = pd.read_csv(RESPIRATORY)

    def work() -> np.ndarray:
        tables = []
        for formula, options in MODELS:
            fit = gee(formula, frame, cluster="patient", family="binomial", **options)
            tables.append(fit.summary())
        tables += [fit.summary("kc"), fit.test("active + active:visit"), fit.compare("active"), fit.influence()]
        qic = fit.qic()
        tables.append(fit.predict())
        assert all(map(str, tables))
        first_rows = (table.frame.head(100) for table in tables)  # the first release compares 100 methods
        return np.concatenate([[qic], *(frame.to_numpy().ravel() for frame in first_rows)])

    return work


def calibrating() -> Work:
    from gee_jax import gee

    fit = gee(small.FORMULA, pd.read_csv(small.DATA), cluster="patient", family="poisson", corr="exchangeable")
    return lambda: fit.calibrate("progabide").frame[["rejection", "width"]].head(100)


def run() -> None:
    beside_released("Four GEEs on 444 rows, and six questions to the last", exploring, repeats=0)
    beside_released("calibrate on 236 rows", calibrating, repeats=0)
