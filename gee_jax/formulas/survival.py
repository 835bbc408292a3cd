"""Times to an event, and the risk sets that they form."""

import re

import numpy as np

from gee_jax.errors import DataError, counted, warn
from gee_jax.formulas import columns as kinds
from gee_jax.formulas.model_inputs import ModelInputs
from gee_jax.formulas.responses import Response, read_cases
from gee_jax.formulas.sample import Sample
from gee_jax.limits import require_memory

NO_EVENT = "event must name the column that is 1 for an event and 0 for censoring. Or write Surv(time, event) ~ x."
_EVENT = re.compile(r"dead|death|died|deceased|event|fail|relaps|recur|progress|yes", re.IGNORECASE)
_NO_EVENT = re.compile(r"alive|living|surviv|censor|lost|withdr|no(t|ne)?\b", re.IGNORECASE)


def read_cox(sample: Sample) -> ModelInputs:
    """The columns that `Cox` reads."""
    died, coding, level = read_events(sample)
    columns = _times(sample) | sample.numeric_roles("sampling_weights")

    stratum, notes = np.zeros(len(died), int), [*coding, f"{counted(int(died.sum()), 'event')}."]
    if "strata" in sample.roles:
        stratum = columns["stratum"] = kinds.codes_of(sample.roles["strata"])[0]
    if not (eventful := np.bincount(stratum, died) > 0).all():
        notes.append(f"{(~eventful).sum():,} of {len(eventful):,} strata have no events, and carry no information.")
    group = linked_risk_sets(stratum, columns.get("entry"), columns["time"], died > 0)
    where = f"within {'a stratum with events, in ' * ('strata' in sample.roles)}any risk set"
    mean, x = sample.design_within(group, group >= 0, where)
    require_memory(120 * x.size * (x.shape[1] + 1), "This Cox model", "Use fewer terms or rows.")

    return ModelInputs(sample, {**columns, "event": died, "x": x}, {"mean": mean}, notes, level)


def linked_risk_sets(stratum: np.ndarray, entry: np.ndarray | None, exit: np.ndarray, died: np.ndarray) -> np.ndarray:
    """Numbers the groups of rows that share risk sets, directly or through others. −1 for a row in none.

    Whatever is constant in each group cancels from the partial likelihood.
    """
    starts = np.full(len(exit), -np.inf) if entry is None else entry
    ranks = np.unique(np.concatenate([starts, exit]), return_inverse=True)[1].reshape(2, -1)
    opens, closes = ranks + stratum * (ranks.max() + 1)  # one axis of time, with the strata one after another
    events = np.unique(closes[died])
    first, after_last = (np.searchsorted(events, each, side="right") for each in (opens, closes))
    at_risk = first < after_last
    # A row links each of its event times but the first to the one before.
    changes = np.bincount(first[at_risk] + 1, minlength=len(events) + 1)
    changes -= np.bincount(after_last[at_risk], minlength=len(events) + 1)
    group = np.cumsum(np.cumsum(changes) == 0) - 1
    return np.where(at_risk, group[first], -1)


def _times(sample: Sample) -> dict[str, np.ndarray]:
    given = {"time": kinds.numbers(exits := sample.response, "The exit time"), **sample.numeric_roles("entry")}
    times = dict(zip(given, kinds.tied(np.array(list(given.values()))), strict=True))
    if "entry" in times and (early := times["time"] <= times["entry"]).any():
        raise DataError(
            f"The exit is at or before the entry in {kinds.rows_of(exits, early)}. Correct or drop those rows."
        )
    return times


def read_events(sample: Sample) -> Response:
    if "event" not in sample.roles:
        raise DataError(NO_EVENT)
    status = sample.roles["event"]
    if kinds.is_numeric(status) and status.max() == 2 and set(status.unique()) == {1, 2}:
        return Response(status.to_numpy(float) - 1, [f"The event is {status.name} = 2, and 1 is censoring, as in R."])
    died = read_cases(sample, status, whole=True, role="The event")
    if not died.values.any():
        raise DataError(f"There are no events: {status.name!r} is 0 in every row. Code events as 1.")
    if died.event is not None and _is_backwards(died.event, str(status[died.values == 0].iloc[0])):
        warn(concern := f"The later level, {died.event!r}, is taken for the event. If it is not, code events as 1.")
        return died._replace(notes=[*died.notes, concern])
    return died


def _is_backwards(event: str, other: str) -> bool:
    """Levels are sorted, so "survived" comes after "died"."""
    return bool(_NO_EVENT.match(event) or (_EVENT.match(other) and not _EVENT.match(event)))
