"""The papers' definitions, written slowly and plainly with n × n and pK × pK matrices."""

import numpy as np
import pandas as pd
from scipy.linalg import block_diag, fractional_matrix_power, null_space

inv = np.linalg.inv


def columns(*parts):
    return np.column_stack(np.broadcast_arrays(*parts)).astype(float)


def power(matrix, exponent):
    return fractional_matrix_power(matrix, exponent).real


def unstructured(correlations, variances):
    upper = np.zeros((len(variances), len(variances)))
    upper[np.triu_indices(len(variances), 1)] = correlations
    return (upper + upper.T + np.eye(len(upper))) * np.sqrt(np.outer(variances, variances))


def exchangeable_poisson(frame, x, theta):
    """Each cluster's D, V and residuals."""
    parts = []
    for rows in frame.groupby("id").indices.values():
        mu = np.exp(x[rows] @ theta["mean"])
        corr = theta["corr"] + (1 - theta["corr"]) * np.eye(len(rows))
        parts.append(
            (
                mu[:, None] * x[rows],
                theta["scale"] * np.sqrt(np.outer(mu, mu)) * corr,
                frame["count"].to_numpy()[rows] - mu,
            )
        )
    return parts


def hat_matrix_covariance(parts, delta, smoothing=0):
    """Andraca Carrera's chapter 4. `delta=None` is HC4."""
    bread = inv(sum(d.T @ inv(v) @ d for d, v, _ in parts))
    hat = [[di @ bread @ dj.T @ inv(vj) for dj, vj, _ in parts] for di, _, _ in parts]
    rest = [np.eye(len(row[i])) - row[i] for i, row in enumerate(hat)]
    deltas = [
        min(4, len(parts) * np.trace(row[i]) / len(bread)) if delta is None else delta for i, row in enumerate(hat)
    ]
    gammas = [np.outer(r, r) for _, _, r in parts]
    for _ in range(smoothing):
        gammas = [power(m, -0.5) @ g @ power(m, -0.5).T for m, g in zip(rest, gammas, strict=True)]
        gammas = [
            rest[i] @ gammas[i] @ rest[i].T + sum(h @ gammas[j] @ h.T for j, h in enumerate(row) if j != i)
            for i, row in enumerate(hat)
        ]
    weights = [d.T @ inv(v) @ power(m, -own / 2) for (d, v, _), m, own in zip(parts, rest, deltas, strict=True)]
    return bread @ sum(w @ g @ w.T for w, g in zip(weights, gammas, strict=True)) @ bread


def adjustments(omegas, cov):
    """T_i."""
    count, p = omegas.shape[:2]
    leverages = omegas @ inv(omegas.sum(0))
    if cov == "fg":
        return np.array([np.diag((1 - np.minimum(0.75, np.diag(each))) ** -0.5) for each in leverages])
    exponents = {"sandwich": [0] * count, "kc": [1] * count, "md": [2] * count}
    exponents["hc4"] = np.minimum(4, count * np.trace(leverages, axis1=1, axis2=2) / p)
    return np.array(
        [power(np.eye(p) - each, -delta / 2) for each, delta in zip(leverages, exponents[cov], strict=True)]
    )


def covariance(scores, omegas, cov):
    bread = inv(omegas.sum(0))
    adjusted = np.einsum("kab,kb->ka", adjustments(omegas, cov), scores)
    return bread @ adjusted.T @ adjusted @ bread.T


def quadratic_form(omegas, cov, first, second):
    """Fay and Graubard's B₁ = G'MG, between two contrasts."""
    count, p = omegas.shape[:2]
    bread = inv(omegas.sum(0))
    g = np.eye(count * p) - np.vstack(omegas) @ bread @ np.tile(np.eye(p), count)
    m = block_diag(*(np.outer(t.T @ bread.T @ first, t.T @ bread.T @ second) for t in adjustments(omegas, cov)))
    return g.T @ m @ g


def degrees_of_freedom(scores, omegas, contrast, cov, df):
    total = omegas.sum(0)
    adjusted = np.einsum("kab,kb->ka", adjustments(omegas, cov), scores)
    if df == "pan_wall":
        q = (adjusted @ inv(total).T @ contrast) ** 2
        return 2 * q.sum() ** 2 / (len(q) * q.var(ddof=1))
    w = np.array([contrast @ (inv(total - each) - inv(total)) @ contrast for each in omegas])
    psi = {
        "fg_empirical": [np.outer(u, u) for u in adjusted],
        "fg": [share * adjusted.T @ adjusted for share in w / w.sum()],
        "satterthwaite": omegas,
        "welch": [(share + share.T) / 2 for share in omegas @ inv(total) @ adjusted.T @ adjusted],
    }[df]
    product = block_diag(*psi) @ quadratic_form(omegas, cov, contrast, contrast)
    return max(1, np.trace(product) ** 2 / np.trace(product @ product))


def hotelling_eta(omegas, contrasts):
    """From the variances of the entries of the standardised CVC', each a quadratic form in normal scores."""
    rows = power(contrasts @ inv(omegas.sum(0)) @ contrasts.T, -0.5) @ contrasts
    psi, total = block_diag(*omegas), 0
    for first in rows:
        for second in rows:
            form = quadratic_form(omegas, "kc", first, second)
            product = psi @ (form + form.T) / 2
            total += 2 * np.trace(product @ product)
    return len(rows) * (len(rows) + 1) / total


def generalised_root(matrix):
    """The inverse square root, on the range."""
    values, vectors = np.linalg.eigh(matrix)
    kept = values > 1e-9 * values.max()
    return vectors[:, kept] * values[kept] ** -0.5 @ vectors[:, kept].T


def cr2(parts, contrast):
    """Pustejovsky and Tipton's variance of a contrast, and its Satterthwaite df, from N × N matrices."""
    d, v = np.vstack([d for d, _, _ in parts]), block_diag(*(v for _, v, _ in parts))
    bread = inv(d.T @ inv(v) @ d)
    weights = []
    for di, vi, _ in parts:
        c = np.linalg.cholesky(vi).T
        weights.append(c.T @ generalised_root(c @ (vi - di @ bread @ di.T) @ c.T) @ c @ inv(vi) @ di @ bread @ contrast)
    g = block_diag(*weights)
    s = g @ (v - d @ bread @ d.T) @ g.T
    return np.square(g @ np.concatenate([r for _, _, r in parts])).sum(), np.trace(s) ** 2 / np.trace(s @ s)


def pooled(parts, cov):
    """`pan`, `gosho` or `wang_long`."""
    bread = inv(sum(d.T @ inv(v) @ d for d, v, _ in parts))
    pearson = [
        np.linalg.solve(np.eye(len(r)) - (cov == "wang_long") * d @ bread @ d.T @ inv(v), r) / np.diag(v) ** 0.5
        for d, v, r in parts
    ]
    shared = sum(np.outer(e, e) for e in pearson) / (len(parts) - len(bread) * (cov == "gosho"))
    weights = [bread @ d.T @ inv(v) * np.diag(v) ** 0.5 for d, v, _ in parts]
    return sum(w @ shared @ w.T for w in weights)


def wild_p_value(scores, omegas, contrasts, weights):
    """WCR-S, from U_i and Ω_i at the fit under the hypothesis."""
    total, free = omegas.sum(0), null_space(contrasts)
    deleted = np.array(
        [
            u + o @ free @ np.linalg.pinv(free.T @ (total - o) @ free, 1e-10) @ free.T @ u
            for u, o in zip(scores, omegas, strict=True)
        ]
    )

    def statistic(each):
        step = inv(total) @ each.sum(0)
        residuals = (each - omegas @ step) @ inv(total).T @ contrasts.T
        return contrasts @ step @ inv(residuals.T @ residuals) @ contrasts @ step

    observed = statistic(scores)
    return np.mean([statistic(row[:, None] * deleted) >= observed * (1 - 1e-9) for row in weights])


def m_estimate(psi, start, cluster=None):
    """The root of row-wise equations `[rows, p]`, and its sandwich standard errors, by numerical derivatives."""

    def slope(theta):
        steps = 1e-6 * np.eye(len(theta))
        return np.column_stack([(psi(theta + step) - psi(theta - step)).sum(0) / 2e-6 for step in steps])

    theta = np.array(start, float)
    for _ in range(25):
        theta -= np.linalg.solve(slope(theta), psi(theta).sum(0))
    scores = psi(theta) if cluster is None else pd.DataFrame(psi(theta)).groupby(np.asarray(cluster)).sum().to_numpy()
    return theta, np.linalg.norm(scores @ inv(slope(theta)).T, axis=0)


def partialled(scores, omegas):
    """Ω̃_i: each entry of Ω_i less its least-squares regression on U_i."""
    flat = omegas.reshape(len(omegas), -1)
    return (flat - scores @ np.linalg.lstsq(scores, flat)[0]).reshape(omegas.shape)


def excess_of_shares(scores, omegas, contrast):
    """How much higher Σ|w_i|/Σw_i is under Ω_i than under Ω̃_i."""
    bread = inv(omegas.sum(0))
    raw, less = (
        contrast @ bread @ each @ bread @ scores.T @ scores @ bread.T @ contrast
        for each in (omegas, partialled(scores, omegas))
    )
    return np.abs(raw).sum() / raw.sum() - np.abs(less).sum() / less.sum()
