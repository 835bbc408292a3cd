"""The built-in models. The exports, the command line, configs and error messages all read this one list.

The imports below are the list. Type checkers and editors follow them. At run time they are only read, and a name is
loaded on first use, so that `gee-jax --help` and a plain fit import no more than they need.
"""

import ast
import importlib
import inspect
import sys
from collections.abc import Mapping
from typing import TYPE_CHECKING

if TYPE_CHECKING:  # A function takes a formula and a table, as `gj.gee`. A class is a system, as `gj.models.GEE`.
    from gee_jax.engine.joint_problem import Joint as Joint
    from gee_jax.estimators.augmented import augmented_gee as augmented_gee
    from gee_jax.estimators.categorical import multinomial_gee as multinomial_gee, ordinal_gee as ordinal_gee
    from gee_jax.estimators.clogit import clogit as clogit
    from gee_jax.estimators.cluster_size import cluster_weighted_gee as cluster_weighted_gee, paired_gee as paired_gee
    from gee_jax.estimators.cox import cox as cox
    from gee_jax.estimators.dropout import dropout_gee as dropout_gee
    from gee_jax.estimators.gee import gee as gee, glm as glm
    from gee_jax.estimators.gee3 import gee3 as gee3
    from gee_jax.models.augmented import AugmentedGEE as AugmentedGEE
    from gee_jax.models.categorical import MultinomialGEE as MultinomialGEE, OrdinalGEE as OrdinalGEE
    from gee_jax.models.clogit import Clogit as Clogit
    from gee_jax.models.cluster_size import ClusterWeightedGEE as ClusterWeightedGEE, PairedGEE as PairedGEE
    from gee_jax.models.cox import Cox as Cox
    from gee_jax.models.gee import GEE as GEE, GLM as GLM
    from gee_jax.models.gee3 import GEE3 as GEE3


def listed_in(module: str) -> dict[str, str]:
    """Each name that a module imports under `if TYPE_CHECKING`, and the module that defines it."""
    statements = ast.parse(inspect.getsource(sys.modules[module])).body
    block = next(each for each in statements if isinstance(each, ast.If) and "TYPE_CHECKING" in ast.dump(each.test))
    imports = [each for each in block.body if isinstance(each, ast.ImportFrom)]
    return {name.name: str(each.module) for each in imports for name in each.names if name.asname}


_LISTED = listed_in(__name__)
MODELS = {name: home for name, home in _LISTED.items() if name.islower()}
SYSTEMS = {name: home for name, home in _LISTED.items() if name not in MODELS}
# The classes of `gj.equations` by their names on the command line. There `cox` is the model, with the same numbers.
BLOCKS = {name.lower(): name for name in ("Quantile", "Robust", "Tobit", "AFT", "Beta", "Balance", "Multinomial")}


def exported(name: str, homes: Mapping[str, str], module: str) -> object:
    """For the `__getattr__` of a module that exports these names."""
    if name not in homes:
        raise AttributeError(f"module {module!r} has no attribute {name!r}")
    if homes[name] == module:
        return importlib.import_module(f"{module}.{name}")
    return getattr(importlib.import_module(homes[name]), name)


def models_taking(argument: str) -> list[str]:
    functions = {name: getattr(importlib.import_module(home), name) for name, home in MODELS.items()}
    return [name for name, function in functions.items() if argument in inspect.signature(function).parameters]
