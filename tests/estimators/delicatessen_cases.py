"""A call of each of delicatessen's built-in equations, with a start from which its own solver finds the root."""

import numpy as np
from delicatessen import estimating_equations as ee
from scipy.special import expit

from benchmarks.peer_equations import CASES, arms, table

D = table(1)
X, W, A, Z, Y = (D[name] for name in "xwazy")
SEEN = D["sampled"]
SPLINE = [None, None, {"knots": [-1, 0, 1], "penalty": 5}]
VISIT = np.ceil(np.minimum(D["time"], 8) / 2)

_STARTS = {
    "geometric mean": [50],
    "Huber mean": [20],
    "Poisson, large means": [4, 0, 0],
    "gamma": [4, 0, 0, 0],
    "negative binomial": [1.5, 0, 0, 0],
    "beta": [0, 0, 0, 2],
    "Huber regression": [-60, 0.75],
    "Rogan-Gladen": [0.5, 0.5, 0.75, 0.75],
    "Emax": [10, 50, 15],
    "log-logistic curve": [70, 10, 20, 1],
    "Weibull": [0.1, 1],
    "Weibull regression": [1.5, 0, 0, 0],
    "instrument": [0, 0.5],
    "two-stage least squares": [1, 20, 1, 0.3, 0.3, 0],
}

SMOOTH = {
    name: (lambda t, case=case: case.peer(t, D), _STARTS.get(name, [0] * case.size)) for name, case in CASES.items()
} | {
    "mean": (lambda t: ee.ee_mean(t, Y), [0]),
    "Hampel mean": (lambda t: ee.ee_mean_robust(t, Y, 12, "hampel", 4, 8), [20]),
    "linear": (lambda t: ee.ee_regression(t, D["tall"], D["weight"], "linear"), [0, 0]),
    "balancing score": (lambda t: ee.ee_cbps(t, W, A), [0, 0]),
    "bridge": (lambda t: ee.ee_bridge_regression(t, X, Y, "linear", [0, 5, 5], 2.5), [20, 1, 1]),
    "lasso": (lambda t: ee.ee_lasso_regression(t, X, Y, "linear", [0, 10, 10]), [20, 1, 1]),
    "smooth lasso": (lambda t: ee.ee_dlasso_regression(t, X, Y, "linear", [0, 10, 10]), [20, 1, 1]),
    "elastic net": (lambda t: ee.ee_elasticnet_regression(t, X, Y, "linear", [0, 10, 10], 0.5), [20, 1, 1]),
    "additive": (lambda t: ee.ee_additive_regression(t, X, Y, SPLINE, "linear"), [0] * 5),
    "meta-regression": (lambda t: ee.ee_meta_regression(t, D["effect"], D["variance"], W), [0, 0, -1]),
    "pooled logistic": (lambda t: ee.ee_plogit(t, X[:, 1:], VISIT, D["event"] * (D["time"] < 8)), [0] * 6),
    "Hájek weighting": (lambda t: ee.ee_ipw(t, Y, A, W, truncate=(0.3, 0.7), weight_type="hajek"), [0] * 5),
    "marginal structural model": (
        lambda t: ee.ee_ipw_msm(t, D["binary"], A, W, X[:, :2], "binomial", "logit"),
        [0] * 4,
    ),
    "balancing weights": (lambda t: ee.ee_ipw_cbps(t, Y, A, W), [0] * 5),
    "linear g-formula": (lambda t: ee.ee_gformula(t, Y, **arms(D)), [0] * 6),
    "g-estimation with an instrument": (lambda t: ee.ee_gestimation_snmm_iv(t, Y, Z, A, W, W[:, :1]), [0] * 3),
    "sensitivity": (lambda t: ee.ee_mean_sensitivity_analysis(t, Y, SEEN, W, 0.02 * Y, expit), [20, 0, 0]),
    "extended Rogan-Gladen": (
        lambda t: ee.ee_rogan_gladen_extended(t, D["truth"], D["test"], SEEN, W),
        [0.5, 1, 0, 1, 0],
    ),
    "regression calibration": (
        lambda t: ee.ee_regression_calibration(t, 0.8, D["truth"], D["test"], SEEN),
        [1, 0.5, 0],
    ),
    "Emax dose": (
        lambda t: np.vstack([ee.ee_emax(t[:3], D["dose"], D["response"]), ee.ee_emax_ed(t[3], D["dose"], 0.9, t[2])]),
        [10, 50, 15, 100],
    ),
    "log-logistic dose": (
        lambda t: np.vstack(
            [ee.ee_loglogistic(t[:4], D["dose"], D["response"]), ee.ee_loglogistic_ed(t[4], D["dose"], 0.2, 0, *t[1:4])]
        ),
        [10, 70, 20, -1, 5],
    ),
}
STEPPED = {
    "percentile": (lambda t: ee.ee_percentile(t, Y, 0.75), [0]),
    "positive mean deviation": (lambda t: ee.ee_positive_mean_deviation(t, Y), [0, 0]),
}
