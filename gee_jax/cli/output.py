"""Results on standard output, notes on standard error, and plots in files."""

import json
import math
import sys
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from typing import TYPE_CHECKING

from gee_jax.errors import DataError, choose
from gee_jax.report.table import Table, lines_of, printout
from gee_jax.writing import naming

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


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
        print("Note:", "\n".join(lines_of(note)), file=sys.stderr)


def save_plot(draw: Callable[[], "Axes | Figure"], path: str) -> None:
    import matplotlib
    from matplotlib.figure import Figure

    matplotlib.use("agg")
    figure = draw().figure
    assert isinstance(figure, Figure)  # new axes are never in a subfigure
    try:
        figure.savefig(path, dpi=150)
    except (OSError, ValueError) as error:
        raise DataError(f"Cannot save the plot as {path}: {error}") from None


def _text(tables: Mapping[str, Table]) -> str:
    return "\n\n".join(printout(table).text(notes=False) for table in tables.values()) + "\n"


def _markdown(tables: Mapping[str, Table]) -> str:
    return "\n".join(table.to_markdown() for table in tables.values())


def _latex(tables: Mapping[str, Table]) -> str:
    return "\n".join(table.to_latex() for table in tables.values())


def _csv(tables: Mapping[str, Table]) -> str:
    return [*tables.values()][-1].to_csv()


def _json(tables: Mapping[str, Table]) -> str:
    def valid(value: object) -> object:
        if isinstance(value, float) and not math.isfinite(value):
            return None if math.isnan(value) else "-" * (value < 0) + "Infinity"
        return value

    content: dict[str, object] = {"heading": printout(tables["summary"]).heading}
    for name, table in tables.items():
        rows = printout(table).flat().to_dict("records")
        content[name] = [{key: valid(value) for key, value in row.items()} for row in rows]
    content["notes"] = list(dict.fromkeys(note for table in tables.values() for note in table.notes))
    return json.dumps(content, indent=2) + "\n"


def writer_for(format: str) -> Callable[[Mapping[str, Table]], str]:
    """Of some tables by name, of which the first is "summary"."""
    return choose("format", format, {"text": _text, "csv": _csv, "json": _json, "markdown": _markdown, "latex": _latex})
