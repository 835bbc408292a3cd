"""What within-cluster resampling needs of a model."""

import abc

import jax
import jax.numpy as jnp
from jax import Array

from gee_jax.engine.clusters import Rows
from gee_jax.engine.equation import System


class Resamplable(System):
    """A weighted equation that has a resampled form, which fits one random unit from each cluster."""

    @abc.abstractmethod
    def unit_model(self) -> System:
        """The model that each resample fits."""

    @abc.abstractmethod
    def draw_unit(self, key: Array, rows: Rows, mask: Array) -> tuple[Array, Array]:
        """The rows of one cluster that a resample keeps, and whether each exists."""


def draw_row(key: Array, eligible: Array) -> Array:
    return jnp.argmax(jnp.cumsum(eligible) > jax.random.uniform(key) * eligible.sum())
