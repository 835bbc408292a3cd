"""Results on standard output, notes on standard error, and plots in files."""

import sys
from collections.abc import Iterable
from contextlib import suppress
from typing import TYPE_CHECKING

from gee_jax.errors import DataError
from gee_jax.report.table import Table, printable
from gee_jax.writing import naming

if TYPE_CHECKING:
    from gee_jax.studies.result import StudyResult


def print_result(text: str) -> None:
    try:
        with naming("standard output"):
            sys.stdout.write(text)
            sys.stdout.flush()
    except OSError:
        with suppress(OSError):
            sys.stdout.close()  # or Python tries what is left again as it exits
        raise


def print_notes(notes: Iterable[str]) -> None:
    for note in dict.fromkeys(notes):
        print(f"Note: {printable(note)}", file=sys.stderr)


def save_plot(table: "Table | StudyResult", path: str) -> None:
    import matplotlib
    from matplotlib.figure import Figure

    matplotlib.use("agg")
    figure = table.plot().figure
    assert isinstance(figure, Figure)  # new axes are never in a subfigure
    try:
        figure.savefig(path, dpi=150)
    except (OSError, ValueError) as error:
        raise DataError(f"Cannot save the plot as {path}: {error}") from None
