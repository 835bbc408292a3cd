"""`gee-jax simulate`."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from gee_jax.cli.config import load_study
from gee_jax.cli.output import print_notes, print_result, save_plot
from gee_jax.errors import DataError
from gee_jax.report.table import printout

if TYPE_CHECKING:
    from distributed import Client


def run_simulate(
    path: str,
    overrides: dict[str, int],
    out: str | None,
    scenarios: Sequence[str] | None,
    data: str | None,
    scheduler: str | None,
    plot: str | None,
) -> None:
    study, config = load_study(path, data)
    counts = {"replicates": config.replicates, "seed": config.seed} | overrides
    with _executor(scheduler) as executor:
        result = study.run(counts["replicates"], counts["seed"], out, executor, scenarios=scenarios, progress=True)
    summary = result.summary()
    print_result(printout(summary).text(notes=False, most_rows=None) + "\n")
    saved = (
        f"Every measure is in {Path(out) / 'summary.csv'}."
        if out
        else "Nothing was saved. To keep a run, give --out DIR."
    )
    print_notes([*summary.notes, saved])
    if plot:
        save_plot(result, plot)


@contextmanager
def _executor(address: str | None) -> Iterator["Client | None"]:
    if address is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError:
        raise DataError('--scheduler needs Dask. Install it with: pip install "dask[distributed]"') from None
    try:
        client = Client(address, timeout=10)
    except (OSError, ValueError) as error:
        raise DataError(
            f"Cannot reach a Dask scheduler at {address}: {error}. Start one with `dask scheduler`."
        ) from None
    with client:
        yield client
