"""`gee-jax simulate` and `gee-jax plan`."""

import re
import tomllib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from decimal import Decimal
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from gee_jax.cli.config import Config, load_study
from gee_jax.cli.output import print_notes, print_result, save_plot, writer_for
from gee_jax.errors import DataError, choose, listing
from gee_jax.report.measures import MEASURES
from gee_jax.report.table import printout
from gee_jax.studies.result import StudyResult
from gee_jax.studies.scenarios import expand

if TYPE_CHECKING:
    from distributed import Client
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_VALUES = 100_000


def run_simulate(
    path: str,
    overrides: dict[str, int],
    out: str | None,
    scenarios: Sequence[str] | None,
    data: str | None,
    scheduler: str | None,
    plot: str | None,
    measure: str | None,
    mcse: float | None,
) -> None:
    if measure and not plot:
        raise DataError("--measure says what --plot draws. Give --plot FILE too.")
    measure = measure and choose("measure", measure, {**{name: name for name in MEASURES}, "power": "power"})
    study, config = load_study(path, data)
    counts = {"seed": config.seed} | ({} if mcse else {"replicates": config.replicates}) | overrides
    with _executor(scheduler) as executor:
        result = study.run(out=out, executor=executor, scenarios=scenarios, progress=True, mcse=mcse, **counts)
    summary = result.summary()
    print_result(printout(summary).text(notes=False, most_rows=None) + "\n")
    saved = (
        f"Every measure is in {Path(out) / 'summary.csv'}."
        if out
        else "Nothing was saved. To keep a run, give --out DIR."
    )
    print_notes([*summary.notes, saved])
    if plot:
        save_plot(partial(_picture, result, config, measure), plot)


def _picture(result: StudyResult, config: Config, measure: str | None) -> "Axes | Figure":
    """Against a grid's numbers where it has some: by default only against effects, and then as power."""
    frame = result.summary().frame
    columns = {name: frame.get(f"grid.{name}", frame.get(name)) for name in config.grid or ()}
    varying = [name for name, each in columns.items() if each.dtype.kind in "iuf" and each.nunique() > 1]
    truths = {f"${name}" for name in varying} & {str(keys.truth) for keys in config.targets.values()}
    effects = [name for name in varying if f"${name}" in truths or name == "effect" or name.startswith("treated_")]
    if varying and (measure == "power" or (effects and measure in (None, "rejection"))):
        return result.power_curve(next(iter(effects), None))
    measure = "rejection" if measure == "power" else measure
    return result.panels(measure) if varying and measure else result.plot(measure)


class Search(NamedTuple):
    """The options of `gee-jax plan`, as they were typed."""

    parameter: str
    values: str
    power: float
    null: Sequence[str]
    scenario: str | None
    replicates: int
    seed: int | None


def run_plan(path: str, search: Search, data: str | None, scheduler: str | None, plot: str | None, format: str) -> None:
    values, null, write = _values(search.values), dict(map(_setting, search.null)), writer_for(format)
    study, config = load_study(path, data)
    if search.scenario is None and len(names := expand(config.scenarios, config.grid, config.scenario_name)) > 1:
        raise DataError(f"The config has several scenarios. Choose one with --scenario: {listing(names, 30)}.")
    seed = config.seed if search.seed is None else search.seed
    with _executor(scheduler) as executor:
        options = {"null": null or None, "scenario": search.scenario, "replicates": search.replicates, "seed": seed}
        try:
            table = study.smallest(search.parameter, values, search.power, executor=executor, **options)  # type: ignore[arg-type]
        except DataError as error:
            raise DataError(str(error).replace("as null=,", "as --null NAME=VALUE,")) from None
    print_result(write({"summary": table}))
    print_notes(table.notes)
    if plot:
        save_plot(table.plot, plot)


def _values(text: str) -> list[float]:
    """`8,12,20`, or `8:40:4` with both ends. Decimals keep 0.1 + 0.2 at 0.3."""
    wrong = DataError(f"Give the values as in 8,12,20, or as first:last:step, as in 8:40:4, not {text!r}.")
    try:
        numbers = [Decimal(each) for each in text.split(":" if ":" in text else ",")]
        if ":" in text:
            first, last, step = numbers if len(numbers) != 2 else [*numbers, Decimal(1)]
            if not 1 <= (steps := (last - first) / step) <= _MOST_VALUES:
                raise wrong
            numbers = [first + step * place for place in range(int(steps) + 1)]
        kind = float if re.search("[.eE]", text) else int
        return list(map(kind, numbers))
    except (ArithmeticError, ValueError):
        raise wrong from None


def _setting(text: str) -> tuple[str, object]:
    name, _, value = text.partition("=")
    try:
        return name.strip(), tomllib.loads(f"value = {value}")["value"]
    except tomllib.TOMLDecodeError:
        raise DataError(f"--null takes a parameter and its value, as in effect=0, not {text!r}.") from None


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
