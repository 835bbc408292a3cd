"""`cumulative`: weights that are a product over time."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gee_jax.engine.clusters import SLOT, Rows
from gee_jax.errors import DataError, listing
from gee_jax.formulas import columns as kinds
from gee_jax.formulas.sample import Sample
from gee_jax.formulas.source import Column, Source
from gee_jax.formulas.ways import Ways
from gee_jax.types import ArrayFunction


@dataclass(frozen=True)
class Cumulative:
    fn: ArrayFunction
    time: str
    subject: str | None = None

    def __call__(self, *_: object) -> NoReturn:
        raise DataError(
            "A cumulative weight needs the cluster's other rows, so no function can call it. Give it as weights=, "
            "with any further factor inside its own function."
        )

    @property
    def columns(self) -> list[str]:
        return [self.time] if self.subject is None else [self.time, self.subject]

    def on_table(self, source: Source, cluster: Column | Ways | None) -> dict[str, np.ndarray]:
        """What `product` reads, for every row."""
        if cluster is None or isinstance(cluster, Ways):
            raise DataError("A cumulative weight is a product over a cluster's rows. Give gj.fit one cluster= column.")
        sample = Sample.of_every_row(source, cluster, self.time)
        codes, labels = sample.clusters()
        columns = {"elapsed": kinds.visit_times(sample.roles["time"], codes).values}
        if self.subject is not None:
            if (subject := source.column(self.subject)).hasnans:
                raise DataError(f"The subject {self.subject!r} is missing in some rows. Fill it in.")
            columns["subject"] = 1.0 * kinds.codes_of(subject)[0]
        keys = np.array([*columns.values(), codes])
        order = np.lexsort(keys)
        if (tied := ~np.diff(keys[:, order]).any(0)).any():
            raise DataError(
                f"{self.time!r} has tied times in cluster {listing(labels[codes[order[1:][tied]]])}, so the order of a "
                "cumulative weight's factors is unclear. If a cluster holds several people, give subject=."
            )
        return columns

    def on_arrays(self, rows: Rows) -> dict[str, Array]:
        named = zip(("elapsed", "subject"), self.columns, strict=False)
        return {own: jnp.asarray(rows[name], float) for own, name in named}


def product(factors: Array, own: Rows, rows: Rows, mask: Array) -> Array:
    """For one cluster, or for all rows. `own` are the block's columns. It is NaN at a tied or missing time."""
    groups = [each for each in (rows.get(SLOT), own.get("subject")) if each is not None]
    place = jnp.arange(len(mask))
    *groups, time, order = jax.lax.sort((~mask, *groups, own["elapsed"], place), num_keys=len(groups) + 2)
    begins = jnp.pad(jnp.array([each[1:] != each[:-1] for each in groups]).any(0), (1, 0), constant_values=True)
    is_clear = jnp.isfinite(time) & (begins | (time != jnp.roll(time, 1))) | ~mask[order]
    factors = jnp.where(mask, factors, 1.0)[order] * jnp.where(is_clear, 1.0, jnp.nan)

    def joined(early: tuple[Array, Array], late: tuple[Array, Array]) -> tuple[Array, Array]:
        return early[0] | late[0], jnp.where(late[0], 1.0, early[1]) * late[1]

    products = jax.lax.associative_scan(joined, (begins, factors))[1]
    return products[jnp.zeros_like(order).at[order].set(place)]


def cumulative(fn: ArrayFunction, time: str, *, subject: str | None = None) -> Cumulative:
    """A weight for a regression block: the product of `fn(theta, row)` over a cluster's rows up to this row's time.

    The product takes in the rows outside the block's `where` too. Rows may come in any order.

    Args:
        fn: One row's factor, such as one over the chance of the treatment given then. It may read fitted means.
        time: The column of times, which must differ within a cluster.
        subject: Where a cluster holds several people, their column. Each then has a product of their own.

    Returns:
        A value for `weights=`.

    Examples:
        >>> import gee_jax as gj
        >>> doubling = gj.cumulative(lambda theta, row: 2.0, time="visit")
        >>> data = {"id": [1, 1, 1, 2, 2], "visit": [1, 3, 2, 1, 2], "y": [1.0, 2.0, 4.0, 7.0, 3.0]}
        >>> gj.fit(gj.Regression("y ~ 1", weights=doubling), data, cluster="id").fitted()["mean.weights"].tolist()
        [2.0, 8.0, 4.0, 2.0, 4.0]
    """
    if not callable(fn) or not isinstance(time, str) or not isinstance(subject, str | None):
        raise DataError("cumulative takes a function (theta, row), and then names of columns, as in time='visit'.")
    return Cumulative(fn, time, subject)
