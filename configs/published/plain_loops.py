"""Checks one cell of each kind that misses its published figure, in plain NumPy and without gee_jax."""

import numpy as np
from scipy import stats

RNG, REPLICATES = np.random.default_rng(1), 10_000


def poisson_both_overdispersed() -> bool:
    """Whether the model-based test rejects. The fit has a closed form: each arm's mean."""
    sizes, slopes = np.ceil(RNG.gamma(5, 2, (2, 20))).astype(int), RNG.normal(0, 0.5, 20)
    arms = [RNG.poisson(np.repeat(10 * np.exp(x * slopes), n)) for x, n in zip((1, -1), sizes, strict=True)]
    scale = sum(((y - y.mean()) ** 2).sum() / y.mean() for y in arms) / (sizes.sum() - 2)
    return np.log(arms[0].mean() / arms[1].mean()) ** 2 / (scale * sum(1 / y.sum() for y in arms)) > 1.96**2


def cox_model11_k20() -> bool:
    """Whether the model-based test rejects."""
    z, beta = RNG.normal(size=(20, 2)), np.zeros(2)
    z = z[np.argsort(-(np.exp(-z[:, 1] / 2) + RNG.normal(size=20) / 2))]
    for _ in range(12):
        risk = np.exp(z @ beta)[:, None]
        mean = np.cumsum(risk * z, 0) / np.cumsum(risk, 0)
        second = np.cumsum(risk[:, None] * z[:, None] * z[:, :, None], 0) / np.cumsum(risk, 0)[:, None]
        information = second.sum(0) - mean.T @ mean
        beta += np.linalg.solve(information, (z - mean).sum(0))
    return beta[0] ** 2 / np.linalg.inv(information)[0, 0] > 1.96**2


def linear_n15_model3_exponential() -> bool:
    """Whether HC4⁽¹⁾ covers."""
    x = -np.log(1 - np.arange(1, 16) / 16)
    design = np.column_stack([np.ones(15), x - x.mean()])
    solver, errors = np.linalg.pinv(design), np.sqrt(0.1 + design[:, 1] ** 2) * RNG.normal(size=15)
    rest = np.eye(15) - design @ solver
    h = 1 - np.diag(rest)
    variances = rest**2 @ ((rest @ errors) ** 2 / (1 - h)) / (1 - h) ** np.minimum(4, h / h.mean())
    return abs(solver[1] @ errors) < stats.t.ppf(0.975, 13) * np.sqrt(solver[1] ** 2 @ variances)


def correlated_k10_rho0_independence_laplace() -> bool:
    """Whether the plain sandwich covers x2."""
    design = np.column_stack([np.ones(40), RNG.normal(size=10).repeat(4), RNG.laplace(size=40)])
    solver, errors = np.linalg.pinv(design), RNG.normal(size=40)
    terms = (solver[2] * (errors - design @ solver @ errors)).reshape(10, 4).sum(1)
    return abs(solver[2] @ errors) < stats.t.ppf(0.975, 37) * np.linalg.norm(terms)


if __name__ == "__main__":
    for cell in (
        poisson_both_overdispersed,
        cox_model11_k20,
        linear_n15_model3_exponential,
        correlated_k10_rho0_independence_laplace,
    ):
        print(f"{cell.__name__}: {np.mean([cell() for _ in range(REPLICATES)]):.3f}")
