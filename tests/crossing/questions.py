"""Each question, as what the product answers and what a dense formula gives. The product is asked first."""

import formulaic
import numpy as np
from scipy.special import expit

import gee_jax as gj
from gee_jax.inference.wild import patterns
from gee_jax.results.fit import estimates_of
from gee_jax.results.hypothesis import Hypothesis
from gee_jax.results.score import restricted_fit
from tests import dense
from tests.crossing.cases import CLUSTERS, TERMS, VISITS, fitted

STRATA = np.arange(CLUSTERS) % 3


def sandwich(case, influences=None):
    fit = case.fit
    influences = fit.scores @ dense.inv(fit.bread).T if influences is None else influences
    if case.feature != "multiway":
        return influences.T @ influences
    first, second = (np.equal.outer(way, way) for way in np.array(fit.clusters.tolist()).T)
    return influences.T @ (first | second) @ influences


def anova(case):
    rows = case.fit.anova(df="normal").frame
    estimate, matrix = case.weights @ case.fit.coef, case.weights @ sandwich(case) @ case.weights.T
    found = [rows["statistic"].iloc[0], case.fit.joint_test(case.term, df="normal").frame["statistic"][0]]
    return found, [estimate @ dense.inv(matrix) @ estimate] * 2


def design(case, data):
    terms = "a" if case.model == "augmented_gee" else TERMS
    terms = terms.replace("x + I(x**2)", "bs(x, degree=2)") if case.feature == "spline" else terms
    return np.asarray(formulaic.model_matrix(terms, data))


def row_means(case, coef, x):
    if case.model == "ordinal_gee":
        return np.diff(expit(coef[None, :2] - (x[:, 1:] @ coef[2:])[:, None]), prepend=0, append=1)
    if case.model in ("multinomial_gee", "multinomial"):
        odds = np.exp(x @ np.vstack([np.zeros(x.shape[1]), coef.reshape(2, -1)]).T)
        return odds / odds.sum(1, keepdims=True)
    eta = (x @ coef[: x.shape[1]] + (case.feature == "offset") * case.data["shift"].to_numpy())[:, None]
    is_linear = case.model in ("gee3", "augmented_gee", "cluster_weighted_gee", "quantile", "robust", "tobit")
    return eta if is_linear else np.exp(eta) if case.model in ("aft", "negative_binomial") else expit(eta)


def effects(case):
    found, fit, d = case.fit.effects(case.term), case.fit, case.data
    share = (
        d[{"weights": "w", "trials": "n"}[case.feature]] if case.feature in ("weights", "trials") else 0 * d["w"] + 1
    )
    share = (share / share.sum()).to_numpy()
    designs = [design(case, d.assign(**{case.term: level})) for level in sorted(set(d[case.term]))]

    def each(coef):
        means = np.stack([row_means(case, coef, x) for x in designs], axis=2)
        return (means[:, :, 1:] - means[:, :, :1]).reshape(len(d), -1)

    coef = fit.coef.to_numpy()
    slopes = np.array([share @ (each(coef + step) - each(coef - step)) / 2e-6 for step in 1e-6 * np.eye(len(coef))])
    labels = list(zip(d["id"], d["rater"], strict=True)) if case.feature == "multiway" else d["id"]
    belongs = np.eye(len(fit.clusters))[fit.clusters.get_indexer(labels)]
    sampled = belongs.T @ (share[:, None] * (each(coef) - share @ each(coef)))
    matrix = sandwich(case, fit.scores @ dense.inv(fit.bread).T @ slopes + sampled)
    return [found.coef, found.se()], [share @ each(coef), np.diag(matrix) ** 0.5]


def pool(case):
    data = case.data.assign(x=case.data["x"].mask(case.data.index % 5 == 2, np.sin(case.data.index)))
    extreme = case.data["x"].isin(case.data["x"].agg(["min", "max"]))  # so that a spline keeps its knots
    other = case._replace(fit=fitted(case.model, case.feature, data.mask(extreme, case.data, axis=0)))
    gap = (case.fit.coef - other.fit.coef).to_numpy()
    return gj.pool([case.fit, other.fit]).cov(), (sandwich(case) + sandwich(other)) / 2 + 0.75 * np.outer(gap, gap)


def on_whole_stack(estimates, weights):
    whole = estimates.whole_stack
    return whole.unpadded("scores"), whole.unpadded("omegas"), weights @ estimates.layout.within(whole.layout)


def whole_stack(case):
    found = [case.fit.test(case.weights[0], cov).frame[["std_error", "df"]].iloc[0] for cov in ("kc_stack", "md_stack")]
    scores, omegas, row = on_whole_stack(estimates_of(case.fit), case.weights[0])
    errors = [np.sqrt(row @ dense.covariance(scores, omegas, cov) @ row) for cov in ("kc", "md")]
    return found, np.column_stack(
        [errors, [dense.degrees_of_freedom(scores, omegas, row, c, "welch") for c in ("kc", "md")]]
    )


def working_covariance(case):
    """Of the Pearson residuals."""
    theta, visits = case.fit.theta, np.arange(VISITS)
    lag, alpha = np.abs(np.subtract.outer(visits, visits)), np.atleast_1d(theta.get("corr", 0))
    if case.model == "mmrm":
        return dense.unstructured(alpha, theta["variances"])
    half, side = np.equal.outer(visits // 2, visits // 2), lag % 2 == 0
    corr = {
        "car1": alpha[0] ** lag,
        "decay": alpha[0] * alpha[-1] ** lag,
        "cohort": np.where(half, alpha[0], np.where(side, alpha[len(alpha) // 2], alpha[-1])),
    }.get(case.model, np.where(half, alpha[0], alpha[-1]))
    return theta.get("scale", 1) * np.where(lag == 0, 1, corr)


def parts(case):
    """D, V and the residuals of each cluster, for the GEEs."""
    d, theta, x = case.data, case.fit.theta, design(case, case.data)
    mu, trials = row_means(case, theta["mean"], x)[:, 0], d["n"] if case.feature == "trials" else 1
    y, slope, variance = d["cases"] / d["n"] if case.feature == "trials" else d["event"], mu * (1 - mu), mu * (1 - mu)
    if case.model == "negative_binomial":
        y, slope, variance = d["count"], mu, mu + theta["alpha"] * mu**2
    residuals, deviations, corr = y.to_numpy() - mu, np.sqrt(np.asarray(variance / trials)), working_covariance(case)
    return [
        (slope[rows, None] * x[rows], np.outer(deviations[rows], deviations[rows]) * corr, residuals[rows])
        for rows in np.arange(len(d)).reshape(CLUSTERS, VISITS)
    ]


def cr2(case):
    row = case.fit.test(case.weights[0], "cr2").frame.iloc[0]
    return [row["std_error"] ** 2, row["df"]], dense.cr2(parts(case), case.weights[0])


def pooled(case):
    found = [case.fit.cov(cov) for cov in ("pan", "gosho", "wang_long")]
    return found, [dense.pooled(parts(case), cov) for cov in ("pan", "gosho", "wang_long")]


def designs(case):
    found = [case.fit.cov(gj.NeweyWest(1)), case.fit.cov(gj.Stratified(dict(enumerate(STRATA))))]
    each = case.fit.scores @ dense.inv(case.fit.bread).T
    lagged = np.eye(CLUSTERS) + (np.eye(CLUSTERS, k=1) + np.eye(CLUSTERS, k=-1)) / 2
    return found, [each.T @ lagged @ each, sum(np.sum(h == STRATA) * np.cov(each[h == STRATA].T) for h in range(3))]


def wild(case):
    found = case.fit.wild_test(case.term, 199).frame["p_value"].iloc[0]
    hypothesis = Hypothesis(case.weights, np.zeros(len(case.weights)), [case.term] * len(case.weights))
    at_null = on_whole_stack(restricted_fit(estimates_of(case.fit), hypothesis), case.weights)
    return found, dense.wild_p_value(*at_null, np.concatenate(list(patterns(CLUSTERS, 199, 0))))
