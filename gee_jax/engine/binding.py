"""Binds any model to its data."""

from collections.abc import Mapping
from typing import TypeAlias

import jax.numpy as jnp
from jax import Array

from gee_jax.engine.clusters import Clusters
from gee_jax.engine.data_problem import DataProblem
from gee_jax.engine.equation import System
from gee_jax.engine.joint_problem import Joint, JointProblem, joint_layout
from gee_jax.engine.problem import Problem
from gee_jax.errors import DataError, listing

Model: TypeAlias = System | Joint
ModelData: TypeAlias = Clusters | Mapping[str, Clusters]


def bind(system: Model, clusters: ModelData, exact: bool) -> tuple[Problem, Array]:
    """Binds a system to its data, and returns the starting value too."""
    if isinstance(system, System):
        if not isinstance(clusters, Clusters):
            raise DataError(f"The data must be gj.Clusters, not {type(clusters).__name__}. For a table, use gj.fit.")
        return DataProblem.bind(system.resolved(), clusters, exact)
    if not isinstance(system, Joint):
        raise DataError(f"Expected an Equation, a stack or a system from gj.models, not {type(system).__name__}.")
    if not isinstance(clusters, Mapping) or set(clusters) != set(system.names):
        raise DataError(f"A joint system needs a dict with gj.Clusters for each of {listing(system.names)}.")
    named = zip(system.names, system.systems, strict=True)
    parts, starts = zip(*(bind(part, clusters[name], exact) for name, part in named), strict=True)
    count, *others = {len(part.sizes()) for part in parts}
    if others:
        raise DataError("The parts of a joint system need the same number of clusters. Mask those that are absent.")
    layout = joint_layout(system.names, [part.layout for part in parts])
    return JointProblem(layout, parts, (jnp.arange(count),) * len(parts), count, system.names), jnp.concatenate(starts)
