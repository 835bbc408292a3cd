"""delicatessen's own NumPy functions through `from_psi`, beside its `MEstimator`: estimates and the sandwich."""

import time
from collections.abc import Callable
from functools import partial

import numpy as np

import gee_jax as gj

EQUATIONS = ("logistic", "weighting", "doubly robust", "negative binomial")
ROWS = (200, 1_000, 5_000)
ROUNDS = 7

Psi = Callable[[np.ndarray], np.ndarray]


def ours(psi: Psi, size: int) -> np.ndarray:
    return gj.from_psi(psi, np.zeros(size)).se().to_numpy()


def delicatessen(psi: Psi, size: int) -> np.ndarray:
    from delicatessen import MEstimator

    estimator = MEstimator(lambda theta: psi(theta), np.zeros(size))
    estimator.estimate()
    return np.sqrt(estimator.variance.diagonal())


def milliseconds(work: Callable[[], object]) -> float:
    began = time.process_time()
    work()
    return 1e3 * (time.process_time() - began)


def run() -> None:
    from benchmarks.peer_equations import CASES, table

    print(f"Milliseconds from zeros, the least of {ROUNDS} calls\n")
    print("| Equation | Rows | delicatessen | gee-jax | Its multiple |\n|---|---|---|---|---|")
    for name in EQUATIONS:
        for rows in ROWS:
            psi = partial(CASES[name].peer, d=table(0, rows))
            sides = [partial(side, psi, CASES[name].size) for side in (delicatessen, ours)]
            np.testing.assert_allclose(*(side() for side in sides), rtol=1e-3)
            peer, own = np.min([list(map(milliseconds, sides)) for _ in range(ROUNDS)], axis=0)
            print(f"| {name} | {rows:,} | {peer:.1f} | {own:.1f} | {own / peer:.1f} |", flush=True)
