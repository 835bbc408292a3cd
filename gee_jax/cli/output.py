"""Notes on standard error, and plots in files."""

import sys
from collections.abc import Iterable
from typing import Any

from gee_jax.errors import DataError
from gee_jax.report.table import printable


def print_notes(notes: Iterable[str]) -> None:
    for note in dict.fromkeys(notes):
        print(f"Note: {printable(note)}", file=sys.stderr)


def save_plot(table: Any, path: str) -> None:
    import matplotlib

    matplotlib.use("agg")
    figure = table.plot().figure
    try:
        figure.savefig(path, dpi=150)
    except (OSError, ValueError) as error:
        raise DataError(f"Cannot save the plot as {path}: {error}") from None
