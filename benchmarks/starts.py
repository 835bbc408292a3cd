"""How often a naive start reaches a root, here and with delicatessen's default solver."""

import io
import warnings
from contextlib import redirect_stdout

import numpy as np

import gee_jax as gj

SEEDS = 10
SIDES = ("delicatessen", "gee-jax")


def run() -> None:
    from benchmarks.peer_equations import CASES

    print(f"Roots found in {SEEDS} data sets of 200 rows\n")
    print("| Equation | Zeros: delicatessen | gee-jax | Ones: delicatessen | gee-jax | Only delicatessen |")
    print("|---|---|---|---|---|---|")
    totals = np.zeros(5, int)
    for name in CASES:
        found = np.array(
            [[[finds_root(each, name, start, seed) for each in SIDES] for seed in range(SEEDS)] for start in (0, 1)]
        )
        counts = [*found.sum(1).ravel(), (found[..., 0] & ~found[..., 1]).sum()]
        totals += counts
        print(f"| {name} | {' | '.join(map(str, counts))} |", flush=True)
    print(f"| All | {' | '.join(map(str, totals))} |")


def finds_root(side: str, name: str, start: float, seed: int) -> bool:
    """Whether that program ends at a root of delicatessen's own function."""
    from delicatessen import MEstimator

    from benchmarks.peer_equations import CASES, table

    case, data = CASES[name], table(seed)
    init = np.full(case.size, float(start))

    def psi(theta: np.ndarray) -> np.ndarray:
        return np.atleast_2d(case.peer(np.asarray(theta), data))

    def peer() -> np.ndarray:
        estimator = MEstimator(psi, init=init)
        estimator.estimate()
        return estimator.theta

    def is_root(theta: np.ndarray) -> bool:
        """Neither program's own word is taken. A root counts if it is isolated and has standard errors."""
        shifts = np.diag(1e-6 * np.maximum(1, np.abs(theta)))
        slopes = np.array([(psi(theta + h) - psi(theta - h)).sum(1) / (2 * h.sum()) for h in shifts]).T
        influences = np.linalg.solve(slopes, psi(theta))
        errors = np.linalg.norm(influences, axis=1)
        return bool(((np.abs(influences.sum(1)) < 1e-3 * errors) & (errors > 1e-8) & (errors < 1e4)).all())

    with warnings.catch_warnings(), redirect_stdout(io.StringIO()):
        warnings.simplefilter("ignore")
        try:
            return is_root(peer() if side == "delicatessen" else gj.fit(gj.Equation(case.ours, init), data).theta)
        except (RuntimeError, ValueError):
            return False
