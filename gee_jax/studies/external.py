"""`External`, and what a worker process does with one. It imports no JAX, so that a worker starts quickly."""

from __future__ import annotations

import functools
import pickle
import random
import traceback
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, NamedTuple, TypeAlias, TypeVar

import numpy as np
import pandas as pd

from gee_jax.errors import DataError, listing, unknown
from gee_jax.processes import WorkerDied, in_process

if TYPE_CHECKING:
    from gee_jax.studies.answers import Tested

T = TypeVar("T")
Columns: TypeAlias = dict[str, np.ndarray]
Stream: TypeAlias = tuple[int, ...]

CLUSTER = "cluster"
_ABOUT_CODE = (DeprecationWarning, PendingDeprecationWarning, FutureWarning, ImportWarning, ResourceWarning)
_RESULT = "a Fit, or a DataFrame with a row for each term and the columns 'estimate' and 'std_error'"
_recurring: set[tuple[str, int]] = set()  # the lines whose warnings have come twice for the same data


@dataclass(frozen=True)
class External:
    """Any Python function as an estimator of a `Study`, or as its generator. It runs in other processes, on every core.

    A replicate in which it raises, warns or ends its process is counted as failed. Deprecation warnings do not count.
    NumPy's and Python's global generators are seeded for each replicate.

    Args:
        fn: For an estimator, `fn(table)` gets a DataFrame. It returns a `Fit`, which gets the study's methods, or a
            DataFrame by term with `estimate`, `std_error` and optionally `df`, whose one method is `"own"`. For a
            generator, `fn(rng, **parameters)` gets a NumPy generator, and returns a DataFrame of any size.
        cluster: For a generator, its column of cluster labels. The default is `"cluster"`. If there is no such column,
            each row is its own cluster.

    Examples:
        >>> import gee_jax as gj
        >>> import pandas as pd
        >>> def mean(table):
        ...     return pd.DataFrame({"estimate": table["y"].mean(), "std_error": table["y"].sem()}, index=["mean"])
        >>> study = gj.Study(gj.generators.normal_mean, gj.External(mean), {"mean": gj.Target("mean")})
        >>> study.run(500).summary().frame[["method", "coverage"]].round(1).to_dict("records")
        [{'method': 'own', 'coverage': 0.9}]
    """

    fn: Callable[..., object]
    _: KW_ONLY
    cluster: str | None = None

    def __post_init__(self) -> None:
        if not callable(self.fn):
            raise DataError(f"External takes a function, not a {type(self.fn).__name__}. Pass it without calling it.")
        if not isinstance(self.cluster, str | None):
            raise DataError(f"cluster must be the name of one column, not {self.cluster!r}.")


class Failure(NamedTuple):
    name: str
    message: str
    traceback: str = ""

    @classmethod
    def of(cls, error: BaseException) -> Failure:
        lines = traceback.format_exception(error) if error.__traceback__ else []
        own = "".join(line for line in lines if not line.startswith(f'  File "{__file__}"'))
        return cls(type(error).__name__, " ".join(str(error).split())[:500], own)


class Terms(NamedTuple):
    """An estimator's own table."""

    labels: tuple[str, ...]
    numbers: np.ndarray  # the estimates, standard errors and df, as three rows

    @classmethod
    def of(cls, frame: pd.DataFrame) -> Terms:
        if absent := [name for name in ("estimate", "std_error") if name not in frame.columns]:
            raise DataError(f"It must return {_RESULT}. This one lacks {listing(absent)}, and has {listing(frame)}.")
        labels = tuple(map(str, frame["term"] if "term" in frame.columns else frame.index))
        if len(set(labels)) < len(labels) or not frame.columns.is_unique:
            raise DataError(f"Its table repeats a term or a column. The terms are {listing(labels)}.")
        if "df" not in frame.columns and (
            near := [name for name in frame.columns if str(name).lower() in ("df", "dof")]
        ):
            raise DataError(f"Its table has a column {near[0]!r}. For a t test, name it 'df'.")
        numbers = np.full((3, len(labels)), np.inf)
        for place, name in enumerate(("estimate", "std_error", "df")):
            if name in frame.columns:
                numbers[place] = frame[name].to_numpy(float, na_value=np.nan)
        return cls(labels, numbers)


class Rows(NamedTuple):
    """A table as compiled estimators can read it."""

    cluster: np.ndarray  # counted from 0, in the order of the labels
    columns: Columns  # those that hold plain numbers

    @classmethod
    def of(cls, table: pd.DataFrame, cluster: str) -> Rows:
        plain = {name: each for name, each in table.items() if isinstance(each.dtype, np.dtype)}
        columns = {str(name): each.to_numpy(copy=True) for name, each in plain.items() if each.dtype.kind in "biuf"}
        return cls(pd.factorize(table[cluster], sort=True)[0], columns)


class Generator(NamedTuple):
    function: bytes  # with the scenario's parameters
    cluster: str | None

    @property
    def column(self) -> str:
        return self.cluster or CLUSTER


class Call(NamedTuple):
    """One estimator."""

    function: bytes
    questions: bytes  # a function that applies the study's targets and methods to a `Fit`


Answer: TypeAlias = "Terms | Tested | Failure"


class Replicate(NamedTuple):
    rows: Rows | Failure | None  # where a generator ran
    answers: list[Answer]


class Job(NamedTuple):
    """What a worker does for each replicate. Without a generator, it is given the tables."""

    stream: Stream
    generator: Generator | None
    calls: tuple[Call, ...]
    returns_rows: bool = False

    def run(self, numbers: Sequence[int], tables: Sequence[Columns | pd.DataFrame] = ()) -> list[Replicate]:
        """If the process dies, the work is done again in ever smaller parts, to find the one call that kills it."""
        try:
            return in_process(_replicates, self, numbers, tables)
        except WorkerDied as error:
            died = Failure(type(error).__name__, str(error))
        if len(numbers) > 1:
            return [self.run([number], tables[place : place + 1])[0] for place, number in enumerate(numbers)]
        if len(self.calls) + bool(self.generator) == 1:
            return [Replicate(died if self.generator else None, [died] * len(self.calls))]
        if self.generator and isinstance(rows := self._replace(calls=()).run(numbers)[0].rows, Failure):
            return [Replicate(rows, [rows] * len(self.calls))]
        alone = (self._replace(calls=(call,)).run(numbers, tables)[0].answers[0] for call in self.calls)
        return [Replicate(rows if self.generator else None, [died] if len(self.calls) == 1 else list(alone))]

    def tables(self, numbers: Sequence[int]) -> list[pd.DataFrame | Failure]:
        try:
            return in_process(_tables, self, numbers)
        except WorkerDied as error:
            died = Failure(type(error).__name__, str(error))
        return [died] if len(numbers) == 1 else [self.tables([number])[0] for number in numbers]


def drawn(function: Callable[..., object], cluster: str | None, stream: Stream, number: int) -> pd.DataFrame:
    _seed(stream, number, 0)
    table = function(np.random.default_rng([*stream, number]))
    if isinstance(table, Mapping):
        table = pd.DataFrame(table)
    elif hasattr(table, "to_pandas"):
        table = table.to_pandas()
    if not isinstance(table, pd.DataFrame):
        raise DataError(f"An External generator must return a DataFrame, not a {type(table).__name__}.")
    if table.empty or not table.columns.is_unique:
        raise DataError("The generator's table is empty, or has two columns of one name.")
    if cluster is None and CLUSTER not in table.columns:
        return table.assign(**{CLUSTER: np.arange(len(table))})
    if (cluster := cluster or CLUSTER) not in table.columns:
        raise unknown("cluster column", cluster, table.columns)
    if table[cluster].hasnans:
        raise DataError(f"The generator's column {cluster!r} has missing labels.")
    return table


def estimated(function: Callable[..., object], table: Columns | pd.DataFrame, stream: Stream, number: int) -> object:
    """Each estimator gets a copy, which it may change."""
    _seed(stream, number, 1)
    return function(table.copy() if isinstance(table, pd.DataFrame) else pd.DataFrame(table))


@contextmanager
def keeping_random_state() -> Iterator[None]:
    """For `drawn` and `estimated` in the user's own process."""
    numpys, pythons = np.random.get_state(), random.getstate()
    try:
        yield
    finally:
        np.random.set_state(numpys)
        random.setstate(pythons)


def _seed(stream: Stream, number: int, role: int) -> None:
    """Much code draws from the global generators, as scikit-learn does by default."""
    np.random.seed(words := [*stream, number, role])
    random.seed(repr(words))


_opened = functools.lru_cache(maxsize=64)(pickle.loads)


def _tables(job: Job, numbers: Sequence[int]) -> list[pd.DataFrame | Failure]:
    generator = job.generator
    assert generator is not None

    def table(number: int) -> pd.DataFrame:
        return drawn(_opened(generator.function), generator.cluster, job.stream, number)

    return [_guarded(functools.partial(table, number)) for number in numbers]


def _replicates(job: Job, numbers: Sequence[int], tables: Sequence[Columns | pd.DataFrame]) -> list[Replicate]:
    found = []
    for place, number in enumerate(numbers):
        table = _tables(job, [number])[0] if job.generator else tables[place]
        if isinstance(table, Failure):
            found.append(Replicate(table, [table] * len(job.calls)))
            continue
        rows = Rows.of(table, job.generator.column) if job.generator and job.returns_rows else None
        answers = [_guarded(functools.partial(_answer, call, table, job.stream, number)) for call in job.calls]
        found.append(Replicate(rows, answers))
    return found


def _answer(call: Call, table: Columns | pd.DataFrame, stream: Stream, number: int) -> Answer:
    result = estimated(_opened(call.function), table, stream, number)
    if isinstance(frame := getattr(result, "frame", result), pd.DataFrame):  # a `Table` has one
        return Terms.of(frame)
    if not type(result).__module__.startswith("gee_jax."):
        raise DataError(f"It must return {_RESULT}, not a {type(result).__name__}.")
    return _opened(call.questions)(result)


def _guarded(work: Callable[[], T]) -> T | Failure:
    """A warning counts only if it comes again. One that a process gives once, as on an import, is not the data's."""
    for is_second in (False, True):
        with warnings.catch_warnings(record=True, action="always") as caught:
            try:
                result = work()
            except (Exception, SystemExit) as error:
                return Failure.of(error)
        if (first := next((each for each in caught if not issubclass(each.category, _ABOUT_CODE)), None)) is None:
            return result
        if is_second or (first.filename, first.lineno) in _recurring:
            break
    assert first is not None and isinstance(first.message, Warning)
    _recurring.add((first.filename, first.lineno))
    where = warnings.formatwarning(first.message, first.category, first.filename, first.lineno)
    return Failure.of(first.message)._replace(traceback=where)
