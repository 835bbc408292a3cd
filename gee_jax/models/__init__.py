"""The built-in models as systems for `gj.solve` and `gj.Study`. Each is written with `Equation` and `working`."""

from typing import TYPE_CHECKING

from gee_jax.models import mean as mean
from gee_jax.registry import SYSTEMS, exported

if TYPE_CHECKING:
    from gee_jax.registry import *  # noqa: F403

__all__ = sorted(SYSTEMS)


def __getattr__(name: str) -> object:
    return exported(name, SYSTEMS, __name__)


def __dir__() -> list[str]:
    return list(__all__)
