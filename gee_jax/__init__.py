"""Estimating equations in JAX, with every small-sample sandwich correction.

Importing this package turns on JAX's float64 unless `JAX_ENABLE_X64` is set.
"""

import os as _os
import sys as _sys
import typing as _typing

from gee_jax import registry as _registry

__version__ = "0.1.0"

if "JAX_ENABLE_X64" not in _os.environ:
    _os.environ["JAX_ENABLE_X64"] = "1"
    if "jax" in _sys.modules:
        _sys.modules["jax"].config.update("jax_enable_x64", True)

# The public names, beside the models in registry.py. Each loads on first use.
if _typing.TYPE_CHECKING:
    from gee_jax import (
        datasets as datasets,
        equations as equations,
        generators as generators,
        models as models,
        random as random,
    )
    from gee_jax.blocks.cumulative import cumulative as cumulative
    from gee_jax.blocks.custom import CustomRegression as CustomRegression
    from gee_jax.blocks.regression import Regression as Regression
    from gee_jax.engine.clusters import Clusters as Clusters
    from gee_jax.engine.equation import Equation as Equation, Moments as Moments, stack as stack
    from gee_jax.engine.solution import Solution as Solution, Status as Status
    from gee_jax.errors import (
        ConvergenceError as ConvergenceError,
        DataError as DataError,
        InferenceWarning as InferenceWarning,
    )
    from gee_jax.estimators.fit import fit as fit
    from gee_jax.estimators.from_psi import from_psi as from_psi
    from gee_jax.estimators.from_scores import from_scores as from_scores
    from gee_jax.estimators.joint import joint as joint
    from gee_jax.estimators.pool import pool as pool
    from gee_jax.estimators.screen import screen as screen
    from gee_jax.inference.analysis import covariance as covariance, degrees_of_freedom as degrees_of_freedom
    from gee_jax.inference.custom import Covariance as Covariance, DegreesOfFreedom as DegreesOfFreedom
    from gee_jax.inference.dependent_clusters import NeweyWest as NeweyWest, Stratified as Stratified
    from gee_jax.inference.refits import Bootstrap as Bootstrap
    from gee_jax.inference.sandwiches import FayGraubard as FayGraubard, Leverage as Leverage
    from gee_jax.models.families import Family as Family
    from gee_jax.registry import *  # noqa: F403
    from gee_jax.results.fit import Fit as Fit
    from gee_jax.results.saving import load as load
    from gee_jax.results.side_by_side import side_by_side as side_by_side
    from gee_jax.solver.solve import solve as solve
    from gee_jax.studies.external import External as External
    from gee_jax.studies.result import read_run as read_run
    from gee_jax.studies.study import Study as Study
    from gee_jax.sweep.targets import Effect as Effect, Limit as Limit, Target as Target
    from gee_jax.tracing.compilation import enable_compilation_cache as enable_compilation_cache
    from gee_jax.tracing.marks import working as working

_HOMES = _registry.listed_in(__name__) | _registry.MODELS
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> object:
    return _registry.exported(name, _HOMES, __name__)


def __dir__() -> list[str]:
    return list(__all__)
