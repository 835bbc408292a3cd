"""The built-in models as systems for `gj.solve` and `gj.Study`. Each is written with `Equation` and `working`."""

from gee_jax.engine.joint_problem import Joint
from gee_jax.models.augmented import AugmentedGEE
from gee_jax.models.categorical import MultinomialGEE, OrdinalGEE
from gee_jax.models.clogit import Clogit
from gee_jax.models.cluster_weighted import ClusterWeightedGEE
from gee_jax.models.cox import Cox
from gee_jax.models.gee import GEE, GLM
from gee_jax.models.gee3 import GEE3
from gee_jax.models.paired import PairedGEE

__all__ = [
    "GEE",
    "GEE3",
    "GLM",
    "AugmentedGEE",
    "Clogit",
    "ClusterWeightedGEE",
    "Cox",
    "Joint",
    "MultinomialGEE",
    "OrdinalGEE",
    "PairedGEE",
]
