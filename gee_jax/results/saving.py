"""A fit from what was stored. Saved files, and pickles from other releases, all end here."""

import math
import os
from dataclasses import fields, replace
from functools import partial

import numpy as np

from gee_jax.engine.equation import Equation, Start
from gee_jax.engine.layout import Block, Blocks, Layout
from gee_jax.engine.packing import Packing
from gee_jax.engine.solution import Solution, Solved
from gee_jax.errors import DataError, withholding_warnings
from gee_jax.formulas.matrices import Design
from gee_jax.formulas.population import Offset, Population
from gee_jax.formulas.source import RowNumbers
from gee_jax.formulas.ways import Cells
from gee_jax.formulas.whole_terms import PlacedDesign
from gee_jax.inference.pairs import Method
from gee_jax.models.categorical import MultinomialGEE, OrdinalGEE
from gee_jax.results import archive
from gee_jax.results.archive import Content
from gee_jax.results.cox import CoxFit
from gee_jax.results.estimates import Estimates
from gee_jax.results.fit import Fit, with_estimates
from gee_jax.results.fitted_mean import BlockView, Chances, FittedMean, Predictor, ThroughLink, ThroughPredictors
from gee_jax.results.hazard import Hazard
from gee_jax.results.imputed import pooled
from gee_jax.results.indexes import ClusterIndex, RowIndex
from gee_jax.results.parameters import Bounds, Course, Derived, Linear, Parameters
from gee_jax.results.regression import CategoricalFit, RegressionFit
from gee_jax.results.resampled import Resampled
from gee_jax.results.stored_equations import refuse_function, restored_family, restored_problem
from gee_jax.results.stored_formulas import restored_design
from gee_jax.solver.solve import Solver
from gee_jax.threads import in_turn
from gee_jax.types import Numbers, Theta


def load(path: str | os.PathLike[str]) -> Fit:
    """Opens a file that `fit.save` wrote, in this release or an earlier one. The file holds no code.

    The fit answers every question that needs neither a refit nor one of your own functions, and refuses the rest.

    Args:
        path: The file.

    Returns:
        A fit of the kind that was saved.

    Examples:
        >>> import gee_jax as gj
        >>> import pathlib, tempfile
        >>> fit = gj.from_scores([2.0], [[-1.0], [0.0], [1.0]], [[[1.0]], [[1.0]], [[1.0]]], names=["mean"])
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     fit.save(path := pathlib.Path(folder) / "mean.gj")
        ...     loaded = gj.load(path)
        >>> loaded.se("kc").round(3).to_dict()
        {'mean': 0.577}
    """
    if not isinstance(path, str | os.PathLike):
        raise DataError(f"load needs the path of a file that fit.save wrote, not {type(path).__name__}.")
    source = f"The file {os.fspath(path)!r}"
    content = in_turn(archive.read)(path, source)
    with archive.blaming(source):
        return restored(content)


def restored(content: Content) -> Fit:
    with withholding_warnings():  # they were given when it was fitted, and are among its notes
        parts = content.get("imputations")
        estimates = pooled(list(map(_estimates, parts))) if parts else _estimates(content)
    return fit_of(estimates)


def fit_of(estimates: Estimates) -> Fit:
    mean = estimates.mean
    kind = Fit if mean is None else RegressionFit if mean.levels is None else CategoricalFit
    kind = CoxFit if estimates.hazard and not estimates.derived else kind
    return with_estimates(object.__new__(kind), estimates)


def _estimates(content: Content) -> Estimates:
    clusters, rows, parameters, advice = (content[key] for key in ("clusters", "rows", "parameters", "advice"))
    index = ClusterIndex(
        clusters["labels"],
        clusters["slots"],
        clusters["row_numbers"] and RowNumbers(*clusters["row_numbers"]),
        clusters["cells"] and Cells(*clusters["cells"]),
        clusters["are_rows"],
        clusters["order"],
        clusters["emptied"],
    )
    rows = rows and RowIndex(Packing(rows["cells"], rows["masks"], clusters["slots"]), rows["labels"], rows["kept"])
    mean, formulas = _regression(content, rows)
    views = {
        name: BlockView(*_regression(view, rows)[::-1], view["definition"], view["information"], _hazard(view, rows))
        for name, view in content.get("views", {}).items()
    }
    values, derived = content["values"], content["derived"]
    if derived and derived.get("bounds"):
        derived = {**derived, "bounds": [Bounds(*each) for each in derived["bounds"]]}
    if derived and derived.get("course"):
        derived = {**derived, "course": Course(**derived["course"])}
    if derived and values is None:
        derived = Derived(function=refuse_function, **derived)
    elif derived:
        arguments, last = Linear(*values["arguments"]), slice(-len(derived["labels"]), None)
        derived = Derived(function=partial(_tangent, values, last), averages=lambda _: arguments, **derived)
    expose = refuse_function if values is None else partial(_theta, values)
    estimates = Estimates(
        _solution(content),
        Parameters(parameters["point"], parameters["labels"], expose, parameters["basis"]),
        index,
        content["heading"],
        tuple(content["notes"]),
        derived,
        rows,
        advice=advice and (Method.resolve(advice["cov"]), advice["note"]),
        formulas=formulas,
        mean=mean,
        definition=content["definition"],
        views=views,
        fitted=content.get("fitted"),
        hazard=_hazard(content, rows),
    )
    if resampling := content["resampling"]:
        shared = {field.name: getattr(estimates, field.name) for field in fields(estimates)}
        estimates = Resampled(**shared, resamples=resampling["resamples"], seed=resampling["seed"])
        estimates.named.update(resampling["covariances"])
    return estimates


def _regression(content: Content, rows: RowIndex) -> tuple[FittedMean | None, list[PlacedDesign]]:
    mean, formulas = content["mean"] and restored_mean(content["mean"], rows), []
    for each in content["formulas"]:
        is_mean = mean and all(each["design"][key] == content["mean"]["design"][key] for key in ("terms", "names"))
        design = mean.population.design if is_mean else restored_design(each["design"])
        formulas.append(PlacedDesign(design, each["places"], each["prefix"]))
    return mean, formulas


def _solution(content: Content) -> Solution:
    blocks = []
    for each in content["blocks"]:
        start = np.zeros(each["shape"])
        equation = Equation(refuse_function, start, nuisance=each["nuisance"], information=each["information"])
        blocks.append(replace(Block.describe(each["name"], equation, Start.of(start)), part=each["part"]))
    layout, stored, solved = Layout(tuple(blocks)), content["solution"], None
    flat, scores, omegas, profile = (stored[key] for key in ("root", "scores", "omegas", "profile"))
    count, p = len(stored["sizes"]), len(layout.reported)
    if (flat.shape, scores.shape, stored["bread"].shape) != ((layout.size,), (count, p), (p, p)):
        raise ValueError("its arrays do not match its blocks")
    if content["equations"]:
        is_idle = profile is None or not profile[:, ~layout.is_reported].any()
        problem = restored_problem(content["equations"], layout, flat, scores, omegas, is_idle=is_idle)
        solved = problem and Solved(problem, Solver().settings, profile)
    zero, residual_df = np.zeros((), np.int32), np.asarray(stored["residual_df"])
    return Solution(scores, stored["bread"], stored["sizes"], zero, zero, flat, residual_df, omegas, solved, layout)  # type: ignore[arg-type]


def _tangent(values: Content, span: slice, arguments: Numbers) -> Numbers:
    """Has a function's value and derivative at the estimate."""
    return values["values"][span] + values["slopes"][span] @ (arguments - values["arguments"][0])


def _theta(values: Content, arguments: Numbers) -> Theta:
    numbers, start = _tangent(values, slice(None), arguments), 0

    def filled(node: Content | None) -> Theta:
        nonlocal start
        for kind, inner in (node or {}).items():
            if kind == "shape":
                return numbers[start : (start := start + math.prod(inner))].reshape(inner)
            if kind in ("list", "tuple"):
                return (list if kind == "list" else tuple)(map(filled, inner))
            return (Blocks if kind == "blocks" else dict)({key: filled(each) for key, each in inner.items()})
        return None

    return filled(values["theta"])


def _is_as_stored(matrix: np.ndarray, stored: np.ndarray, dtype: np.dtype) -> bool:
    return bool((np.abs(matrix - stored) <= np.finfo(dtype).eps ** 0.5 * np.abs(stored).max(0)).all())


def _population(content: Content, design: Design, offset: Offset, rows: RowIndex) -> Population:
    keys = ("data", "kept", "weights", "response", "has_estimated_weights", "outcome", "clock")
    return Population(design, offset, index=rows.labels, table=None, **{k: content[k] for k in keys if k in content})


def _hazard(holder: Content, rows: RowIndex) -> Hazard | None:
    if not (content := holder.get("hazard")):
        return None
    x, estimated = content["columns"]["x"], content["estimated"]
    design = restored_design(
        content["design"], content["data"], lambda own: _is_as_stored(own[:, estimated], x, x.dtype)
    )
    parts = (content[key] for key in ("estimated", "columns", "strata", "ties", "basis"))
    return Hazard(_population(content, design, None, rows), *parts, span=slice(*content["span"]))  # type: ignore[misc]


def restored_mean(content: Content, rows: RowIndex) -> FittedMean:
    groups, kept, basis, offset = content["groups"], content["kept"], content["basis"], content["offset"]

    def fitted(name: str) -> np.ndarray:
        return rows.spread(rows.packing.unpack([group[name] for group in groups]))[kept]

    used = fitted("used") > 0 if "used" in groups[0] else np.ones(len(kept), bool)
    learnt = {name: column[used] for name, column in content["data"].items()}

    def gives(name: str, matrix: np.ndarray) -> bool:
        return _is_as_stored(matrix, fitted(name)[used].reshape(used.sum(), -1), groups[0][name].dtype)

    design = restored_design(content["design"], learnt, lambda matrix: gives("x", matrix @ basis))
    if isinstance(offset, dict):
        offset = restored_design(offset, learnt, partial(gives, "offset"))
    population = _population(content, design, offset, rows)
    span, levels, link, scale = slice(*content["span"]), content["levels"], content["link"], content["scale"]
    if levels is not None:
        system = MultinomialGEE(len(levels)) if link == "multinomial" else OrdinalGEE(len(levels), link)
        return FittedMean(population, Chances(system), basis, span, levels, groups=groups)
    predictor = Predictor(restored_family(content["family"]), None if scale is None else lambda _: scale)
    widths = content.get("widths")
    function = ThroughPredictors(refuse_function, tuple(widths)) if widths else ThroughLink(predictor.family.link)
    return FittedMean(population, function, basis, span, None, predictor, groups)
