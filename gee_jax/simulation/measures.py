"""Performance measures and their Monte Carlo standard errors (Morris, White and Crowther, 2019), by running sums."""

from collections.abc import Iterable

import numpy as np

from gee_jax.simulation.outcomes import CAUSES, Outcomes

_MEASURES = (
    "mean_estimate",
    "bias",
    "empirical_sd",
    "empirical_variance",
    "mean_se",
    "mean_variance",
    "rejection",
    "coverage",
    "width",
)


def measure(blocks: Iterable[Outcomes], truth: np.ndarray) -> dict[str, np.ndarray]:
    """Columns with an entry per cell. Failed replicates are counted by cause, and left out of every measure."""
    causes, sums = np.zeros((len(CAUSES), len(truth)), int), np.zeros((4, 6, len(truth)))
    shift = np.full((6, len(truth)), np.nan)
    for block in blocks:
        good = block.failure == 0
        causes += np.array([np.bincount(cell, minlength=len(CAUSES)) for cell in block.failure.T]).T
        values = np.stack(
            [block.estimate, np.sqrt(block.variance), block.variance, block.width, block.rejected, block.covered], 1
        )
        # Sums of powers keep their digits when taken about a typical value: the first good one.
        first = np.take_along_axis(values, good.argmax(0)[None, None, :], axis=0)[0]
        shift = np.where(np.isnan(shift) & good.any(0), first, shift)
        with np.errstate(invalid="ignore"):  # a bootstrap interval may be unbounded
            power = centred = np.where(good[:, None, :], values - shift, 0)
            for order in range(4):
                sums[order] += power.sum(0)
                power = power * centred

    n = causes[0]
    with np.errstate(divide="ignore", invalid="ignore"):
        m1, m2, m3, m4 = sums / n
        mean, spread = shift + m1, np.maximum(m2 - m1**2, 0)
        variance = spread * n / (n - 1)
        error, rate_error = np.sqrt(variance / n), np.sqrt(spread / n)
        fourth = (m4 - 4 * m3 * m1 + 6 * m2 * m1**2 - 3 * m1**4)[0]
        variance_error = np.sqrt((fourth - variance[0] ** 2 * (n - 3) / (n - 1)) / n)
        pairs = [
            (mean[0], error[0]),
            (mean[0] - truth, error[0]),
            (np.sqrt(variance[0]), variance_error / (2 * np.sqrt(variance[0]))),
            (variance[0], variance_error),
            (mean[1], error[1]),
            (mean[2], error[2]),
            (np.rint(mean[4] * n) / n, rate_error[4]),
            (np.rint(mean[5] * n) / n, rate_error[5]),
            (mean[3], error[3]),
        ]
    columns = {"replicates": causes.sum(0), "failed": causes[1:].sum(0)}
    for name, (value, mcse) in zip(_MEASURES, pairs, strict=True):
        columns |= {name: value, f"{name}_mcse": mcse}
    return columns | {f"failed_{cause}": count for cause, count in zip(CAUSES[1:], causes[1:], strict=True)}
