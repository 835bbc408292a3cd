"""Where pickles land. They name this module, so it must never move.

Before `fit.save`, a fit pickled its private objects. They are read here as plain records, and turned into the
content that it writes. Every field that is read from a record is as it was then, and never follows today's code.
"""

import datetime
import io
import pickle
import sys
import types
from collections import OrderedDict
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from functools import partial
from typing import Any
from zoneinfo import ZoneInfo

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree
from pandas.compat.pickle_compat import Unpickler  # knows older pandas' classes

from gee_jax import models
from gee_jax.engine.chunks import only, spans_of
from gee_jax.engine.clusters import Group, Packed, Rows
from gee_jax.engine.equation import Equation, System, stack
from gee_jax.engine.layout import Blocks, as_vector
from gee_jax.engine.packing import Packing
from gee_jax.errors import DataError
from gee_jax.models.correlations.visits import ContinuousAR1
from gee_jax.models.gee import GEE
from gee_jax.models.links import LINKS
from gee_jax.results import archive, fit, pickles
from gee_jax.results.archive import Content
from gee_jax.results.averages import Averages, Weighting
from gee_jax.results.contents import linearised
from gee_jax.results.fitted_mean import MEAN_COLUMNS
from gee_jax.results.indexes import RowIndex
from gee_jax.results.parameters import Linear
from gee_jax.results.saving import fit_of, restored, restored_mean
from gee_jax.results.stored_equations import (
    contributions,
    refuse_function,
    regression_content,
    restored_family,
    restored_gee,
)
from gee_jax.results.stored_formulas import contrasts_of, factor_of, scope_of
from gee_jax.solver.host import bind_on_host
from gee_jax.tracing.traced import Frozen
from gee_jax.types import Numbers, Theta

_SOURCE = "This pickled fit"


def unpickled(text: str, arrays: list[pickles.RawArray], release: str, objects: bytes, buffers: list[bytes]) -> fit.Fit:
    """Later releases may add arguments."""
    if release == pickles.release():
        with suppress(ImportError, AttributeError):  # it names a module or a function of the user's that is missing
            return fit_of(pickle.loads(objects, buffers=map(bytearray, buffers)))
    with archive.blaming(_SOURCE):
        return restored(archive.decoded(text, pickles.arrays_of(arrays), _SOURCE))


class _OldPickle(fit.Fit):
    def __setstate__(self, state: tuple[str, bytes]) -> None:
        with archive.blaming(_SOURCE):
            fields = _Records(state[1], _DATA).load()
            content = _content(fields["_estimates"], fields.get("_predictor"))
            found = restored(archive.decoded(*archive.encoded(content), _SOURCE))
        self.__class__, self.__dict__ = type(found), vars(found)  # type: ignore[assignment]


Fit = RegressionFit = CategoricalFit = _OldPickle
sys.modules |= {f"{__name__}.{name}": sys.modules[__name__] for name in ("fit", "regression", "categorical")}

_DATA = ("builtins", "collections", "datetime", "decimal", "uuid", "numpy", "pandas", "pyarrow", "zoneinfo", "dateutil")


class _Record:
    """Stands for any object. Its class has the original's name, `args` made it, and its state is its attributes."""

    args: tuple[Any, ...]
    state: Any
    items: dict[Any, Any]

    def __new__(cls, *args: object, **_: object) -> "_Record":
        record = super().__new__(cls)
        record.args, record.items = args, {}
        return record

    def __setstate__(self, state: object) -> None:
        self.state = state
        for part in state if isinstance(state, tuple) else [state]:
            vars(self).update(part if isinstance(part, dict) else {})

    def __setitem__(self, key: object, value: object) -> None:
        self.items[key] = value

    def __call__(self, *args: object) -> "_Record":
        return _Record(*args)

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(f"{_kind(self)} has no {name}")

    def append(self, item: object) -> None:
        self.items[len(self.items)] = item


def _is_record(value: object) -> bool:
    return issubclass(value if isinstance(value, type) else type(value), _Record)


def _kind(record: object) -> str:
    return (record if isinstance(record, type) else type(record)).__name__


def _array(make: Callable[..., np.ndarray], args: tuple[object, ...], state: object, _: object) -> np.ndarray:
    (array := make(*args)).__setstate__(state)  # type: ignore[arg-type]
    return array


class _Records(Unpickler):
    """Only what comes from the `real` packages is itself. None stands for all but those whose internals change."""

    def __init__(self, payload: bytes, real: tuple[str, ...] | None) -> None:
        super().__init__(io.BytesIO(payload))
        self._real = real

    def find_class(self, module: str, name: str) -> object:
        package = module.split(".")[0]
        is_internal = package in ("gee_jax", "equinox", "formulaic") or name.startswith("PyTree")
        if name == "getattr":  # it finds a method, as of ZoneInfo
            return lambda owner, name: _Record(owner, name) if _is_record(owner) else getattr(owner, name)
        if not is_internal and (self._real is None or package in self._real):
            return super().find_class(module, name)
        stand_ins: dict[str, object] = {
            "_reconstruct_array": _array,
            "_function_setstate": lambda function, state: function.__setstate__(state[1]),
            "_make_skeleton_class": lambda *_: type("Local", (_Record,), {}),
            "_make_skeleton_enum": lambda *_: type("Local", (_Record,), {}),
            "subimport": types.ModuleType,
            "_p": lambda zone, *_: ZoneInfo(zone),  # these three are of pytz, which pandas no longer installs
            "_UTC": lambda: datetime.UTC,
            "FixedOffset": lambda minutes: datetime.timezone(datetime.timedelta(minutes=minutes)),
        }
        return stand_ins.get(name) or type(name, (_Record,), {"__module__": module})


def _closure(function: Any) -> dict[str, Any]:
    """The variables that a function holds, whether it is real or a record."""
    if not isinstance(function, _Record):
        return dict(zip(function.__code__.co_freevars, (c.cell_contents for c in function.__closure__), strict=True))
    cells = vars(function)["__closure__"] or ()
    return {name: cell.args[0] for name, cell in zip(function.args[0].args[-2], cells, strict=True) if cell.args}


def _content(old: _Record, predictor: _Record | None) -> Content:
    if _kind(old) == "Imputed":
        return {"imputations": [_content(part, predictor) for part in old.fits]}
    solution, parameters, derived, clusters = old.solution, old.parameters, old.derived, old.clusters
    solved, values = solution.solved, None
    with suppress(DataError):  # a function of the user's that cannot be run
        values = linearised(_arguments(old), _exposer(parameters.expose), derived and partial(_coefficients, old))
    if values is None and "_at_estimate" in vars(old):
        values = _as_last_asked(old)
    content = {
        "heading": old.heading,
        "notes": list(old.notes),
        "advice": old.advice and {"cov": "model", "note": old.advice[1]},
        "definition": old.definition,
        "blocks": [
            {"shape": each.shapes[0] if len(each.shapes) == 1 else (_size(each),)}
            | _fields(each, "name part nuisance information")
            for each in solution.layout.blocks
        ],
        "parameters": _fields(parameters, "labels point basis"),
        "solution": _fields(solution, "scores bread sizes residual_df")
        | {"root": solution.flat, "omegas": solution.stored_omegas, "profile": solved and solved.profile},
        "equations": solved and _equations(solved.problem, solution.flat, solution.stored_omegas is not None),
        "values": values,
        "derived": derived and _fields(derived, "labels are_logs may_be_logs name"),
        "clusters": _fields(clusters, "labels slots are_rows order emptied")
        | {name: (each := getattr(clusters, name)) and list(each.args) for name in ("row_numbers", "cells")},
        "rows": old.rows
        and _fields(old.rows, "labels kept") | {"cells": old.rows.packing.rows, "masks": old.rows.packing.masks},
        "formulas": [_fields(each, "places prefix") | {"design": _design(each.design)} for each in old.formulas],
        "mean": old.mean and _mean(old.mean, solved.problem, predictor, _exposer(parameters.expose), parameters),
        "resampling": None,
    }
    if _kind(old) == "Resampled":
        kept = vars(old).get("kept_by_method", {}).items()
        named = {vars(cov).get("label"): matrix for cov, matrix in kept if _kind(cov) in ("Named", "OnWholeStack")}
        content["resampling"] = _fields(old, "resamples seed") | {"covariances": named}
    return content


def _fields(record: _Record, names: str) -> Content:
    return {name: getattr(record, name) for name in names.split()}


def _size(block: _Record) -> int:
    return sum(int(np.prod(shape)) for shape in block.shapes if shape is not None)


def _reported(layout: _Record) -> np.ndarray:
    return np.flatnonzero(np.repeat([not each.nuisance for each in layout.blocks], list(map(_size, layout.blocks))))


def _basis(parameters: _Record) -> np.ndarray:
    return np.eye(len(parameters.point)) if parameters.basis is None else parameters.basis


def _design(design: _Record) -> Content:
    def of(factor: _Record, covariate: _Record) -> Content:
        (form,) = (each for key, each in design.first_row.items() if key.expr == factor.expr)
        (levels,) = (each for key, each in design.levels.items() if key.expr == factor.expr)
        is_column, own = _kind(covariate) == "Covariate", vars(vars(covariate).get("_expression", covariate))
        state = None if levels is None else design.spec.encoder_state[covariate.label][1]["contrasts"]
        return {
            "is_column": is_column,
            "columns": covariate.columns,
            "read_as_labels": sorted(covariate.declared),
            "scope": scope_of(factor_of(factor.expr, is_column), covariate.columns, [*own.get("_values", {}).values()]),
            "learnt": [own.get("_states", {}), own.get("_summaries", {})],
            "levels": levels,
            "contrasts": state and contrasts_of(_kind(state.contrasts), vars(state.contrasts), state.levels),
            "width": len(jax.tree.leaves(list(form.content.values()))) if isinstance(form.content, dict) else None,
            "spans_intercept": form.metadata and form.metadata.spans_intercept,
            "is_logical": form.is_logical,
        }

    return {
        "terms": [[factor.expr for factor in term.factors] for term in design.terms.terms],
        "factors": {factor.expr: of(factor, covariate) for factor, covariate in design.covariates.items()},
        "names": design.names,
    }


def _link(link: _Record) -> str | None:
    return link.args[0] if _kind(link) == "resolve_link" else None


def _family(family: _Record) -> Content:
    kind = _kind(variance := family.variance)
    powers = [variance.power, variance.quadratic] if kind == "Polynomial" else "constant"
    return {
        "name": family.name,
        "variance": None if kind == "FrozenElementwise" else powers,
        "link": _link(family.link),
    }


def _data(problem: _Record) -> list[tuple[dict[str, np.ndarray], np.ndarray]]:
    pairs = zip(problem.groups, problem.prepared, strict=True)
    return [(group.columns.items | prepared.items, group.mask) for group, prepared in pairs]


def _population(mean: _Record) -> Content:
    population, system = mean.population, vars(mean.function).get("system")
    return _fields(population, "data kept weights response") | {
        "span": [mean.span.start, mean.span.stop],
        "basis": mean.basis,
        "levels": mean.levels,
        "link": system and vars(system).get("link", "multinomial"),
        "design": _design(population.design),
        "offset": _design(population.offset) if isinstance(population.offset, _Record) else population.offset,
        "has_estimated_weights": False,
    }


def _groups(problem: _Record) -> list[Content]:
    prefix = "mean::" * (_kind(problem.system) == "Composite")
    return [{name: rows[prefix + name] for name in MEAN_COLUMNS if prefix + name in rows} for rows, _ in _data(problem)]


def _mean(
    mean: _Record, problem: _Record, predictor: _Record | None, expose: Callable[[Numbers], Theta], parameters: _Record
) -> Content:
    scale, system = None, problem.system
    if predictor and predictor.scale and (scale := system.scale) is None:
        scale = expose(_basis(parameters) @ parameters.point)["scale"]
        if _kind(system) == "GEE3":
            link, design = _link(system.scale_link), _closure(predictor.scale)["scale_x"]
            scale = expose(parameters.point)["scale"]
            scale = link and LINKS[link].inverse(design @ scale)
    family = predictor and _family(predictor.family)
    return _population(mean) | {"groups": _groups(problem), "family": family, "scale": scale}


def _gee(model: _Record) -> Content:
    corr, kind = vars(model.corr), _kind(model.corr)
    names = {"Correlation": "independence", "ContinuousAR1": "car1", "MDependent": "m-dependent"}
    options = {"corr": corr.get("value", corr.get("values", names.get(kind, kind.lower())))}
    options |= {"m": corr.get("m"), "time_points": corr.get("time_points"), "subcluster": corr.get("column")}
    options |= {"scale": model.scale or "estimate"} | _fields(model, "sampling_weights firth")
    return {"family": _family(model.family), "options": options}


def _placed(system: _Record) -> list[tuple[_Record, dict[str, str]]]:
    """A stack's regressions, each with the stack's names for its blocks."""
    found = []
    for placed in (hook.placed for hook in vars(system).get("offering", ()) if _kind(hook) == "_Method"):
        place = placed.place
        names = {
            own: own if place.is_main else f"{place.name}.{own}" for own in ("scale", "dispersion", "corr", "decay")
        }
        found.append((placed, {"mean": place.name} | {o: name for o, name in names.items() if name in system.names}))
    return found


def _equations(problem: _Record, flat: np.ndarray, has_omegas: bool) -> Content:
    if _kind(problem) == "JointProblem":
        spans = spans_of(sum(map(_size, part.layout.blocks)) for part in problem.parts)
        parts = [_equations(part, flat[span], has_omegas) for part, span in zip(problem.parts, spans, strict=True)]
        return {"parts": dict(zip(problem.names, parts, strict=True)), "slots": list(problem.slots)}
    system, data, blocks, regression, numbers = problem.system, _data(problem), problem.layout.blocks, None, None
    if _kind(system) in ("GEE", "GLM"):
        regression = regression_content(_gee(system), {each.name: each.name for each in blocks}, data, None)
    for placed, names in _placed(system):
        if [placed.place.name] == [each.name for each in blocks if not each.nuisance]:
            regression = regression_content(_gee(placed.model), names, data, f"{placed.place.name}::")
    if not (regression and regression["is_whole"]) and (any(each.nuisance for each in blocks) or not has_omegas):
        with suppress(DataError):  # a function of the user's
            is_stack = _kind(system) == "Composite"
            columns = [rows for rows, _ in data] if is_stack else [group.columns.items for group in problem.groups]
            groups = [
                Group(Rows(own), each.mask, each.position) for own, each in zip(columns, problem.groups, strict=True)
            ]
            today = _stack(system, blocks) if is_stack else _model(system)
            numbers = contributions(bind_on_host(today, Packed(jax.device_put(groups)), problem.exact)[0], flat)
    equations = zip(vars(system).get("names", ()), vars(system).get("equations", ()), strict=True)
    return {
        "exact": problem.exact,
        "sizes": np.concatenate([mask.sum(1) for _, mask in data]),
        "regression": regression,
        "blocks": numbers,
        "moments": {name: None for name, equation in equations if _kind(equation) == "Moments"},
    }


def _model(old: _Record) -> System:
    """Today's form of a built-in model."""
    kind, family = _kind(old), restored_family(_family(old.family)) if "family" in vars(old) else "gaussian"
    if kind == "AugmentedGEE":
        options = {name: _gee(old)["options"][name] for name in ("corr", "m", "time_points")}
        options |= {"outcome_family": restored_family(_family(old.outcome_family)), "propensity": old.propensity}
        return models.AugmentedGEE(family, nuisance="known" if old.known else "estimated", **options)
    if kind == "GEE3":
        links: Content = {name: _link(getattr(old, name)) or "fisherz" for name in ("scale_link", "corr_link")}
        if any(
            _kind(getattr(old, name)) == "Link" and getattr(old, name).args[0] != each for name, each in links.items()
        ):
            refuse_function()
        return models.GEE3(family, **links, **_fields(old, "scale corr time_points"))
    if kind == "OrdinalGEE":
        association = "uniform" if old.log_odds_ratio is None else float(np.exp(old.log_odds_ratio))
        return models.OrdinalGEE(old.levels, old.link, association, time_points=old.time_points)
    if kind == "MultinomialGEE":
        association = "agreement" if old.log_odds_ratio is None else "independence"
        return models.MultinomialGEE(old.levels, association, time_points=old.time_points)
    if kind == "PairedGEE":
        return models.PairedGEE("cluster" if old.by_cluster else "pair")
    if kind == "Clogit":
        return models.Clogit(max_subjects=old.max_subjects)
    return models.ClusterWeightedGEE(family) if kind == "ClusterWeightedGEE" else refuse_function()


def _stack(old: _Record, blocks: list[_Record]) -> System:
    """Today's form of a stack that holds only regressions, such as that of `dropout_gee`."""
    equations, shapes = {}, {each.name: each.shapes[0] for each in blocks}
    for placed, names in _placed(old):
        if _kind(old.equations[old.names.index(names["mean"])].fn) == "Traced" and not placed.spans_unused:
            refuse_function()
        model = restored_gee(_gee(placed.model))
        for own, equation in model.blocks().items():
            is_weighted = placed.spans_unused and own == "mean"
            equations[names[own]] = Equation(
                partial(_in_stack, equation.fn, model, names, is_weighted),
                np.zeros(shapes[names[own]]),
                level="cluster",
                adjustment=equation.adjustment and partial(_own_blocks, equation.adjustment, names),
            )
    return stack(**{name: equations.get(name) or refuse_function() for name in old.names})


def _own_blocks(function: Callable[..., PyTree], names: Mapping[str, str], theta: Theta, *data: PyTree) -> PyTree:
    return function(Blocks({own: theta[name] for own, name in names.items()}), *data)


def _in_stack(
    function: Callable[..., PyTree],
    model: GEE,
    names: Mapping[str, str],
    is_weighted: bool,
    theta: Theta,
    rows: Rows,
    mask: Array,
) -> PyTree:
    """A GEE's function on its own columns. Rows that it does not use may hold NaN, and get harmless values."""
    prefix = f"{names['mean']}::"
    own = Rows({name.removeprefix(prefix): each for name, each in rows.items() if name.startswith(prefix)})
    used = mask & own.get("used", True)
    harmless = {"y": 0.5, "sampling_weights": 0.0}
    if is_weighted:  # by one over the chance of not having dropped out
        chances = LINKS["logit"].mean_and_slope(only(rows["dropout::used"], rows["dropout::x"]) @ theta["dropout"])[0]
        own["sampling_weights"] = 1 / jnp.cumprod(jnp.where(rows["dropout::used"], chances, 1.0))
    else:
        own["x"], mask = only(used, own["x"]), used
        own["offset"] = own.get("offset", 0.0)
        harmless |= {"trials": 1.0, "offset": model.family.link.forward(0.5)}
    own.update({name: jnp.where(used, own[name], value) for name, value in harmless.items() if name in own})
    return _own_blocks(function, names, theta, Rows({**own, **model.corr.prepare(own, mask)}), mask)


def _unflattened(block: _Record, flat: Numbers) -> Theta:
    """A tree's nodes were pickled children first. A class of the user's becomes a tuple."""
    spans = iter(spans_of(int(np.prod(shape)) for shape in block.shapes if shape is not None))
    leaves: Iterator[object] = (None if shape is None else flat[next(spans)].reshape(shape) for shape in block.shapes)
    found: list[object] = []
    for kind, arity, keys, *_ in block.structure.state[1]:
        children, found = found[len(found) - arity :], found[: len(found) - arity]
        as_dict = dict(zip(keys, children, strict=True)) if kind == 5 else None
        found.append(next(leaves) if kind == 0 else {1: None, 4: children, 5: as_dict}.get(kind, tuple(children)))
    return found[0]


def _theta(problem: _Record, flat: Numbers) -> Theta:
    blocks, system = problem.layout.blocks, problem.system
    spans = spans_of(map(_size, blocks))
    theta = Blocks({each.name: _unflattened(each, flat[span]) for each, span in zip(blocks, spans, strict=True)})
    if _kind(vars(system).get("exposing")) == "lone_block":
        return theta["theta"]
    decaying = [names["decay"] for _, names in _placed(system) if "decay" in names]
    for name in decaying + ["decay"] * (_kind(vars(system).get("corr")) == "ContinuousAR1"):
        theta[f"{name.removesuffix('decay')}corr"] = ContinuousAR1().at_gap(theta[name], 1.0)  # type: ignore[arg-type]
    return theta


def _exposer(old: _Record) -> Callable[[Numbers], Theta]:
    """What gave `theta`: a method of the problem, or a function of `means`, `joint`, `transform` or `from_scores`."""
    if "__self__" in vars(old):
        return partial(_theta, vars(old)["__self__"])
    if _kind(old) == "partial":
        return lambda values: dict(zip(old.state[1][0], values, strict=True))
    held = _closure(old)
    if "pieces" in held:
        pieces = [(name, _exposer(part.parameters.expose), span) for name, part, span in held["pieces"]]
        return lambda flat: Blocks({name: expose(flat[span]) for name, expose, span in pieces})
    if "frozen" in held:
        return _transformer(old)
    if estimates := held.get("estimates"):  # what a transform's function saw, if it used the printed names

        def by_name(flat: Numbers) -> Theta:
            theta, derived = _exposer(estimates.parameters.expose)(flat), estimates.derived
            labels = (derived or estimates.parameters).labels
            values = dict(zip(labels, _coefficients(estimates, flat) if derived else flat, strict=True))
            return {**values, **(theta if isinstance(theta, Mapping) else {})}

        return by_name
    return lambda flat: flat


def _transformer(expose: _Record) -> Callable[[Numbers], Theta]:
    """The user's function is run only by the Python that compiled it, and only if it still computes what it did."""
    trace, fingerprint, saved = _closure(expose)["frozen"].args
    payload, count = saved.args[0], trace.program.arguments.args[1][0].shape[0]

    def checked() -> Frozen:
        old = _Records(payload, _DATA).load()
        view, function = _exposer(vars(old)["__defaults__"][0]), _closure(old)["fn"]
        if _kind(function) == "PjitFunction" and hasattr(jnp, function.function_name):
            function = getattr(jnp, function.function_name)
        elif isinstance(function, type) or expose.args[0].args[6] == _bytecode_of_expose():  # by name, or by value
            function = _closure(_Records(payload, None).load())["fn"]

        def of_flat(flat: Array) -> PyTree:
            value = function(view(flat))
            return OrderedDict(value) if type(value) is dict else value

        frozen = Frozen.of(of_flat, np.zeros(count))
        return frozen if frozen.fingerprint.text == fingerprint.args[0] else refuse_function()

    try:
        frozen = checked()
    except Exception:  # the user's code may raise anything
        return refuse_function
    return lambda flat: dict(value) if isinstance(value := frozen(jnp.asarray(flat)), OrderedDict) else value


def _bytecode_of_expose() -> bytes:
    """What this Python makes of a function that every pickled transform holds."""
    source = """import jax.numpy as jnp
def transformed(frozen):
    def expose(flat):
        value = frozen(jnp.asarray(flat))
        return dict(value) if isinstance(value, OrderedDict) else value
"""
    code = compile(source, "", "exec")
    while inner := [each for each in code.co_consts if isinstance(each, types.CodeType)]:
        code = inner[0]
    return code.co_code


def _coefficients(old: _Record, arguments: Numbers) -> Numbers:
    if not old.derived:
        return arguments[_reported(old.solution.layout)]
    if not old.derived.function:
        return arguments
    if pieces := _closure(old.derived.function).get("pieces"):
        return jnp.concatenate([_coefficients(part, arguments[span]) for _, part, span in pieces])
    return as_vector(_exposer(old.parameters.expose)(arguments))


def _as_last_asked(old: _Record) -> Content:
    """A fit that had been asked anything kept its coefficients and their derivative."""
    values, reported, shifts = vars(old)["_at_estimate"].args
    slopes = np.zeros((len(values), len(old.parameters.point)))
    slopes[:, _reported(old.solution.layout)] = reported
    frozen = _closure(old.parameters.expose).get("frozen") if "__closure__" in vars(old.parameters.expose) else None
    results = frozen and frozen.args[0].program.results.args

    def expose(values: Numbers) -> Theta:
        if results and len(results[0].state[1]) == 1:  # one array
            return values.reshape(results[1][0].shape)
        return dict(zip(old.derived.labels, values, strict=True))

    return linearised(Linear(values, slopes, shifts), expose, lambda v: v)


def _arguments(old: _Record) -> Linear:
    if "arguments" in vars(old):
        return Linear(*old.arguments.args)
    if not (averages := old.derived and old.derived.averages):
        return Linear((basis := _basis(old.parameters)) @ old.parameters.point, basis)
    return _averaged(averages, old)


def _averaged(averages: _Record, old: _Record) -> Linear:
    if _kind(averages) != "partial":
        mean, rows, link = averages.mean, old.rows, vars(averages.mean.function).get("link")
        family = {"name": "", "variance": None, "link": link and _link(link)}
        content = _population(mean) | {"groups": _groups(old.solution.solved.problem), "family": family, "scale": None}
        index = RowIndex(Packing(rows.packing.rows, rows.packing.masks, rows.packing.slots), rows.labels, rows.kept)
        weighting = averages.rows and Weighting(**_fields(averages.rows, "group weight slot slots"))
        function = Averages(restored_mean(content, index), averages.settings, weighting, averages.slope_in)
        return function(old.parameters.point)
    function, arguments = averages.state[:2]
    if _kind(function) == "_compared":
        found, quantity = _averaged(arguments[0], old), old.definition["quantity"]
        mean, is_ratio, is_odds = found.values, "ratios" in quantity, "odds" in quantity
        values = np.log(mean / (1 - mean) if is_odds else mean) if is_ratio else mean
        slopes = 1 / (mean * (1 - mean) if is_odds else mean) if is_ratio else np.ones_like(mean)
        return found.through(values, np.diag(slopes)).through(arguments[2] @ values, arguments[2])
    parts, places, count = arguments
    return Linear.joined(list(map(_arguments, parts)), [part.clusters.slots for part in parts], places, count)
