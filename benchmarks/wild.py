"""What 9,999 draws of the wild bootstrap add to the refit, on 50 clusters of four."""

import timeit

from benchmarks.jackknife import data


def run() -> None:
    from gee_jax import gee

    fit = gee("y ~ x + a", data(50), cluster="id", corr="exchangeable")
    refit, whole = (
        min(timeit.repeat(lambda draws=draws: fit.wild_test("a = 1", draws), number=1, repeat=5))
        for draws in (99, 9999)
    )
    print(f"Wild bootstrap on 50 clusters: {whole:.3f} s with 9,999 draws, and {refit:.3f} s with 99")
