"""Each ready regression with five terms on 200,000 rows, beside delicatessen's equation: estimates and sandwich."""

import numpy as np
import pandas as pd
from scipy.special import digamma, expit, ndtr

from benchmarks.harness import Work, compare, measure

ROWS, TERMS = 200_000, "x1 + x2 + x3 + x4"
CASES = ("tobit", "weibull", "lognormal", "beta", "balance", "multinomial", "robust", "custom")


def data() -> tuple[np.ndarray, pd.DataFrame]:
    rng = np.random.default_rng(0)
    x = np.column_stack([np.ones(ROWS), rng.normal(size=(ROWS, 4))])
    eta, lifetime = 0.3 * x.sum(1), rng.weibull(1.3, ROWS)
    columns = {"y": eta + rng.standard_t(5, ROWS), "t": (np.exp(eta) * lifetime).clip(max=2)}
    columns |= {"a": 1.0 * (rng.random(ROWS) < expit(eta)), "share": rng.beta(8 * expit(eta), 8 * expit(-eta))}
    columns |= {"grade": np.digitize(eta + rng.logistic(size=ROWS), [-0.5, 1]), "count": rng.poisson(np.exp(eta))}
    table = pd.DataFrame(x[:, 1:], columns=TERMS.split(" + ")).assign(**columns)
    return x, table.assign(seen=table["y"].clip(lower=0), event=1.0 * (table["t"] < 2))


def ours(case: str) -> Work:
    import jax.numpy as jnp

    import gee_jax as gj

    ready, table, fit = gj.equations, data()[1], gj.fit
    block = {
        "tobit": ready.Tobit(f"seen ~ {TERMS}", lower=0),
        "weibull": ready.AFT(f"Surv(t, event) ~ {TERMS}"),
        "lognormal": ready.AFT(f"Surv(t, event) ~ {TERMS}", "lognormal"),
        "beta": ready.Beta(f"share ~ {TERMS}"),
        "balance": ready.Balance(f"a ~ {TERMS}"),
        "multinomial": ready.Multinomial(f"grade ~ {TERMS}"),
        "robust": ready.Robust(f"y ~ {TERMS}"),
        "custom": gj.CustomRegression(f"count ~ {TERMS}", loss=lambda y, eta, row: jnp.exp(eta) - y * eta),
    }[case]

    def work() -> list[pd.Series]:
        result = fit(block, table)
        return [result.coef[:5], result.se()[:5]]

    return work


def delicatessen(case: str) -> Work:
    from delicatessen import MEstimator, estimating_equations as ee

    # Its own versions of these loop over the rows in Python, and would take minutes.
    for module in (ee.regression, ee.survival):
        module.standard_normal_pdf = lambda z: np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)
        module.standard_normal_cdf, module.digamma = ndtr, digamma
    x, table = data()
    d = {name: column.to_numpy() for name, column in table.items()}
    levels = np.eye(3)[d["grade"]]

    def robust(theta: np.ndarray) -> np.ndarray:
        """Its own has no scale, so Proposal 2 is stacked on it."""
        scale = np.minimum(((d["y"] - x @ theta[:5]) / theta[5]) ** 2, 1.345**2) - 0.7101645 * (1 - 5 / ROWS)
        return np.vstack([ee.ee_robust_regression(theta[:5], x, d["y"], "linear", 1.345 * theta[5]), scale])

    psi, init = {
        "tobit": (lambda t: ee.ee_tobit(t, x, d["seen"], lower=0), np.zeros(6)),
        "weibull": (lambda t: ee.ee_aft(t, x, d["t"], d["event"], "weibull"), np.zeros(6)),
        "lognormal": (lambda t: ee.ee_aft(t, x, d["t"], d["event"], "log-normal"), np.zeros(6)),
        "beta": (lambda t: ee.ee_beta_regression(t, x, d["share"]), np.r_[np.zeros(5), 2]),
        "balance": (lambda t: ee.ee_cbps(t, x, d["a"]), np.zeros(5)),
        "multinomial": (lambda t: ee.ee_mlogit(t, x, levels), np.zeros(10)),
        "robust": (robust, np.r_[np.zeros(5), 1]),
        "custom": (lambda t: ee.ee_regression(t, x, d["count"], "poisson"), np.zeros(5)),
    }[case]

    def work() -> list[np.ndarray]:
        estimator = MEstimator(lambda theta: psi(theta), init=init)  # it passes theta by name
        estimator.estimate(solver="hybr")
        return [estimator.theta[:5], np.sqrt(np.diag(estimator.variance))[:5]]

    return work


def run() -> None:
    for case in CASES:
        title = f"Ready regression, {case}: 200,000 rows"
        compare(title, measure(ours, case, repeats=7), "delicatessen", measure(delicatessen, case), rtol=1e-3)
