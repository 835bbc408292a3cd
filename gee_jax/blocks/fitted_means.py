"""The fitted means of a stack at one θ, each computed after those that it reads."""

from collections.abc import Iterator, Mapping, Sequence

from jax import Array

from gee_jax.blocks.regression_block import RegressionBlock
from gee_jax.engine.clusters import Rows
from gee_jax.errors import DataError
from gee_jax.types import Theta

Regressions = Mapping[str, RegressionBlock]


def sources_of(regressions: Regressions) -> dict[str, tuple[str, str]]:
    """The block and the part behind each name."""
    return {block.place.key(part): (name, part) for name, block in regressions.items() for part in block.parts}


def owners_behind(regressions: Regressions, key: str, readers: tuple[str, ...] = ()) -> Iterator[str]:
    """The blocks whose coefficients a fitted mean needs, its own last."""
    if key in readers:
        raise cycle_error([*readers[readers.index(key) :], key])
    name, part = sources_of(regressions)[key]
    for read in regressions[name].chain.reads(part):
        yield from owners_behind(regressions, read, (*readers, key))
    yield name


def cycle_error(path: Sequence[str]) -> DataError:
    return DataError(
        f"The blocks form a cycle, {' → '.join(path)}, in which each reads the fitted mean of the next. One of them "
        "must be fitted without the others."
    )


class FittedMeans:
    """Gives each by its name, for one row or for many."""

    def __init__(self, regressions: Regressions, theta: Theta, rows: Rows) -> None:
        self._regressions, self._sources, self._theta, self._rows = regressions, sources_of(regressions), theta, rows
        self._known: dict[str, Array] = {}

    def __call__(self, key: str) -> Array:
        if key not in self._known:
            name, part = self._sources[key]
            block = self._regressions[name]
            rows = Rows({**self._rows, **block.moving_columns(part, self._rows, self)})
            self._known[key] = block.placed.fitted_mean(part, self._theta, rows)
        return self._known[key]
