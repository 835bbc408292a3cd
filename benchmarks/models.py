"""The ordinal and the nested GEE beside statsmodels', and the correlations of stepped wedges."""

import numpy as np
import pandas as pd

from benchmarks.harness import Work, compare, measure


def data(clusters: int, size: int) -> pd.DataFrame:
    rng, cluster = np.random.default_rng(0), np.repeat(np.arange(clusters), size)
    period = np.arange(len(cluster)) * 4 // size
    frame = pd.DataFrame({"id": cluster, "t": period % 4, "a": cluster % 2, "x": rng.normal(size=len(cluster))})
    noise = rng.normal(size=clusters)[cluster] + 0.5 * rng.normal(size=4 * clusters)[period]
    frame["y"] = frame["x"] + frame["a"] + noise + rng.normal(size=len(frame))
    return frame.assign(grade=np.digitize(frame["y"], [-1, 0.5, 2]))


def ordinal() -> Work:
    from gee_jax import ordinal_gee

    frame = data(5000, 4)
    return lambda: ordinal_gee("grade ~ a + x", frame, cluster="id", time="t").summary().frame["estimate"].iloc[-2:]


def ordinal_peer() -> Work:
    from statsmodels.genmod import cov_struct
    from statsmodels.genmod.generalized_estimating_equations import OrdinalGEE

    frame = data(5000, 4)

    def work() -> np.ndarray:
        structure = cov_struct.GlobalOddsRatio("ordinal")
        model = OrdinalGEE(frame["grade"], frame[["a", "x"]], frame["id"], cov_struct=structure)
        return np.asarray(model.fit().params)[-2:]

    return work


def nested(clusters: int, size: int) -> Work:
    from gee_jax import gee

    frame = data(clusters, size)
    return lambda: gee("y ~ a + x", frame, cluster="id", corr="nested", subcluster="t").summary().frame["estimate"]


def by_period(corr: str) -> Work:
    from gee_jax import gee

    frame = data(30, 20_000).assign(person=lambda rows: rows.index % 5000)
    subject = "person" if corr == "cohort" else None
    return lambda: (
        gee("y ~ a + x", frame, cluster="id", corr=corr, subcluster="t", subject=subject).summary().frame["estimate"]
    )


def nested_peer(clusters: int, size: int) -> Work:
    import statsmodels.api as sm

    frame = data(clusters, size)
    return lambda: (
        sm.GEE.from_formula("y ~ a + x", "id", frame, cov_struct=sm.cov_struct.Nested(), dep_data="0 + t").fit().params
    )


def run() -> None:
    # The two programs model the association differently, so their estimates agree only roughly.
    peer = measure(ordinal_peer, repeats=0)
    compare("Ordinal GEE: 5,000 clusters of 4", measure(ordinal), "statsmodels", peer, rtol=0.03)
    peer = measure(nested_peer, 50, 200, repeats=2)
    compare("Nested GEE: 50 clusters of 200", measure(nested, 50, 200), "statsmodels", peer, rtol=1e-3)
    print(f"  30 clusters of 20,000: {measure(nested, 30, 20_000, repeats=1)}")


def run_periods() -> None:
    for corr in ("decay", "cohort"):
        print(f"corr={corr!r}: 30 clusters of 20,000: {measure(by_period, corr, repeats=1)}")
