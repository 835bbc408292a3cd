"""Where one regression's parameters and columns sit among those of a whole stack."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TypeVar

from gee_jax.engine.clusters import PRIVATE, Rows
from gee_jax.engine.layout import Blocks
from gee_jax.errors import DataError
from gee_jax.types import Theta

T = TypeVar("T")
_OWN_BLOCKS = ("mean", "scale", "dispersion", "corr", "decay")


@dataclass(frozen=True)
class Place:
    """Translates between the names that `GEE` uses and those of the stack.

    Attributes:
        name: The block of its coefficients.
        is_main: Whether its other blocks are plain `"scale"` and `"corr"`, and not `"<name>.scale"`.
    """

    name: str
    is_main: bool = False

    def block(self, own: str) -> str:
        return self.name if own == "mean" else own if self.is_main else f"{self.name}.{own}"

    def theta(self, theta: Mapping[str, Theta]) -> Blocks:
        return Blocks({own: theta[self.block(own)] for own in _OWN_BLOCKS if self.block(own) in theta})

    def key(self, part: str = "") -> str:
        """A `part` is a further set of columns, such as those of one setting."""
        return f"{self.name}.{part}" if part else self.name

    def prefix(self, part: str = "") -> str:
        return self.key(part) + PRIVATE

    def stored(self, columns: Mapping[str, T], part: str = "") -> dict[str, T]:
        return {self.prefix(part) + name: column for name, column in columns.items()}

    def rows(self, rows: Rows, part: str = "") -> Rows:
        prefix = self.prefix(part)
        return Rows({name.removeprefix(prefix): each for name, each in rows.items() if str(name).startswith(prefix)})

    @contextmanager
    def blamed(self) -> Iterator[None]:
        """Names the block in any complaint about its input."""
        try:
            yield
        except DataError as error:
            raise type(error)(f"Block {self.name!r}: {error}") from None
