"""What a stored fit keeps of its equations: a GEE's settings and rows, or else every block's U_i and Ω_i."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import NoReturn, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from gee_jax.checks.moments import moments_and_slope
from gee_jax.engine.chunks import Fold, spans_of
from gee_jax.engine.clusters import Group, Packed, Rows
from gee_jax.engine.data_problem import DataProblem
from gee_jax.engine.equation import VISIT, Composite, Equation, MeanModel, Moments, ReadyEquation, all_blocks
from gee_jax.engine.joint_problem import JointProblem
from gee_jax.engine.layout import Blocks, Layout
from gee_jax.engine.problem import Linearization, OmegaFunction, Problem
from gee_jax.engine.scores import BoundBlock, Parts
from gee_jax.engine.whole_stack import own_blocks
from gee_jax.errors import DataError
from gee_jax.limits import require_memory
from gee_jax.models.correlations import NAMED
from gee_jax.models.correlations.periods import PeriodMatrix
from gee_jax.models.families import Family, Polynomial
from gee_jax.models.gee import GEE, is_plain_gee
from gee_jax.models.links import LINKS, Link
from gee_jax.results.archive import Content
from gee_jax.results.fitted_mean import MEAN_COLUMNS
from gee_jax.solver.host import bind_on_host, in_full
from gee_jax.tracing.traced import Unkeyed
from gee_jax.types import Numbers, Theta

_BY_PERIOD = ("nested", "decay", "cohort")
_BUILT_IN_BLOCKS = {"mean", "scale", "dispersion", "corr", "decay", "association", "outcome_0", "outcome_1", "dropout"}


def refuse_refit(what: str = "This") -> NoReturn:
    raise DataError(
        f"{what} needs a refit, and a fit that was saved, or pickled by another release, holds only its results. Fit "
        "again, or use a method that needs none, such as cov='jackknife_approx' or 'kc_stack' in summary or test."
    )


def refuse_function(*_: object) -> NoReturn:
    raise DataError(
        "This needs one of the fit's own functions, such as its equations, link or variance, and a fit that was saved, "
        "or pickled by another release, does not hold those. Fit again, or for means use scale='link'."
    )


def family_content(family: Family) -> Content:
    """A user's variance or link is None."""
    variance, link = family.variance, family.link
    powers = [variance.power, variance.quadratic] if isinstance(variance, Polynomial) else None
    return {
        "name": family.name,
        "variance": "constant" if variance is jnp.ones_like else powers,
        "link": next((name for name, each in LINKS.items() if each is link), None),
    }


def restored_family(content: Content) -> Family:
    powers, link = content["variance"], content["link"]
    variance = jnp.ones_like if powers == "constant" else Polynomial(*powers) if powers else refuse_function
    return Family(variance, LINKS[link] if link else Link("custom", refuse_function, refuse_function), content["name"])


def restored_gee(content: Content) -> GEE:
    return GEE(restored_family(content["family"]), **content["options"])


def regression_content(
    model: Content, blocks: Mapping[str, str], data: Sequence[tuple[Mapping[str, Numbers], Numbers]], prefix: str | None
) -> Content | None:
    """`blocks` has the fit's name for each of the GEE's. `prefix` is that of its columns in a stack."""
    if not (model["family"]["variance"] and model["family"]["link"]):
        return None
    nested = [model["options"]["subcluster"], "subcluster", "period", "subject"] * (
        model["options"]["corr"] in _BY_PERIOD
    )
    names = {name: (prefix or "") + name for name in filter(None, (*MEAN_COLUMNS, "time", *nested))}
    names["visit"] = (prefix or "") + VISIT
    groups = [{"mask": mask, "columns": {n: rows[k] for n, k in names.items() if k in rows}} for rows, mask in data]
    return {"model": model, "blocks": blocks, "groups": groups, "is_whole": prefix is None}


class _Place(Protocol):
    def block(self, own: str) -> str: ...
    def prefix(self) -> str: ...


class _Placed(Protocol):
    """What a stack's hooks hold of each regression."""

    model: GEE | None
    place: _Place

    def used(self, rows: Rows, mask: Array) -> tuple[Rows, Array]: ...


def _reported_block(problem: DataProblem) -> _Placed | None:
    """The regression of a stack, if that alone is reported."""
    reported = [block.name for block in problem.layout.blocks if not block.nuisance]
    placed = (getattr(hook, "placed", None) for hook in getattr(problem.system, "offering", ()))
    return next((each for each in placed if each and [each.place.name] == reported), None)


def gee_of(problem: Problem) -> tuple[GEE, dict[str, str], list[tuple[Rows, Array]]] | None:
    """The GEE that is reported, the fit's name for each of its blocks, and the rows that it uses."""
    if not isinstance(problem, DataProblem):
        return None
    if isinstance(model := problem.system, GEE):
        names, is_reported = list(model.blocks()), problem.layout.is_reported[problem.layout.span_of("mean")].all()
        return (model, dict(zip(names, names, strict=True)), problem.data()) if is_reported else None
    for hook in getattr(model, "offering", ()):
        if isinstance(hook, _InStack):
            return hook.model, dict(hook.names), problem.data()
    if (placed := _reported_block(problem)) is None or placed.model is None:
        return None
    groups = [jax.vmap(placed.used)(*group) for group in problem.data()]
    return placed.model, {own: placed.place.block(own) for own in placed.model.blocks()}, groups


def _regression(problem: DataProblem) -> Content | None:
    """The GEE that makes up the reported equations."""
    placed, names = _reported_block(problem), [block.name for block in problem.layout.blocks]
    model, place = (placed.model, placed.place) if placed else (problem.system, None)
    if not is_plain_gee(model):
        return None
    corr = vars(model.corr)
    if (structure := corr.get("value", corr.get("values", model.corr.name))) == model.corr.name not in NAMED:
        return None
    options = {"corr": structure, "m": corr.get("m"), "time_points": corr.get("time_points")}
    options |= (
        {"time_points": max(2, most)} if isinstance(model.corr, PeriodMatrix) and (most := model.corr.most) else {}
    )
    options |= {"subcluster": corr.get("column"), "scale": model.scale or "estimate"}
    options |= {"sampling_weights": model.sampling_weights, "firth": model.firth}
    blocks = {own: place.block(own) for own in model.blocks()} if place else dict(zip(names, names, strict=True))
    content = {"family": family_content(model.family), "options": options}
    return regression_content(content, blocks, problem.data(), place.prefix() if place else None)


def contributions(problem: Problem, flat: np.ndarray) -> Content:
    """U_i and Ω_i, with no block profiled out."""
    size = 16 * len(problem.sizes()) * len(flat) ** 2
    require_memory(size, "Saving every cluster's Ω_i", "Use fewer terms, or pickle the fit.")
    scores, _, omegas, _ = in_full(problem, flat)
    return {"scores": scores, "omegas": omegas}


def equations_content(problem: Problem, flat: np.ndarray, *, has_omegas: bool, most: float) -> Content:
    """`has_omegas` says that the solution holds the reported Ω_i. Others are derived up to `most` numbers."""
    if isinstance(problem, JointProblem):
        pieces = zip(problem.parts, spans_of(part.layout.size for part in problem.parts), strict=True)
        parts = [equations_content(part, flat[span], has_omegas=has_omegas, most=most) for part, span in pieces]
        return {"parts": dict(zip(problem.names, parts, strict=True)), "slots": list(problem.slots)}
    if isinstance(problem, StoredProblem):
        return problem.content.value
    assert isinstance(problem, DataProblem)
    sizes = np.asarray(replace(problem, groups=jax.device_get(problem.groups)).sizes())
    regression, moments, numbers = _regression(problem), [each for each in problem.blocks if each.is_moments], None
    is_known = (regression and regression["is_whole"]) or (has_omegas and problem.layout.is_reported.all())
    found: dict[str, PyTree] = dict.fromkeys(each.block.name for each in moments)
    try:
        found |= {each.block.name: list(moments_and_slope(problem, flat, each.number)) for each in moments}
        if not is_known and len(sizes) * len(flat) ** 2 <= most:
            numbers = contributions(problem, flat)
    except DataError:  # the function of a pickled fit may be lost, and pickling that fit again must not fail
        if most == np.inf:
            raise
    content = {"exact": problem.exact, "sizes": sizes, "regression": regression, "blocks": numbers, "moments": found}
    return content | {"own": own_blocks(problem.system)}


class StoredProblem(DataProblem):
    """The equations of a loaded fit. They answer at the estimate, and refuse to be solved again."""

    content: Unkeyed[Content] = eqx.field(static=True, kw_only=True)

    def keeping(self, kept: Array) -> NoReturn:
        refuse_refit()

    def repeating(self, counts: Array, most: int) -> NoReturn:
        refuse_refit()


class _Tabulated(StoredProblem):
    """Known only by its numbers, if at all. Its groups are those of the regression that it reports, if any."""

    counts: Numbers = eqx.field(kw_only=True)
    root: Numbers = eqx.field(kw_only=True)
    numbers: tuple[Numbers, Numbers] | None = eqx.field(kw_only=True)
    surplus: dict[str, list[Numbers] | None] = eqx.field(kw_only=True)
    reads: tuple[tuple[int, ...], ...] = eqx.field(static=True, kw_only=True)

    @property
    def is_indivisible(self) -> bool:
        return True

    def sizes(self) -> PyTree:
        return self.counts

    def linearize(self, flat: Array) -> Linearization:
        scores, omegas = map(jnp.asarray, self.numbers or refuse_function())
        return Linearization(scores, omegas.sum(0), omegas)

    def fold_omegas(self, flat: Array, fn: OmegaFunction, items: PyTree) -> Fold:
        return fn(jnp.asarray((self.numbers or refuse_function())[1]), items, jnp.ones(len(self.counts), bool))

    def block_scores(self, block: BoundBlock, parts: Parts) -> Array:
        """Shows only which blocks it depends on."""
        return sum((parts[number].sum() for number in self.reads[block.number]), jnp.zeros(()))

    def moments(self, block: BoundBlock, parts: Parts) -> tuple[Array, Array]:
        moments, slope = self.surplus[block.block.name] or refuse_function()
        change = slope @ (jnp.concatenate(parts) - self.root) / len(moments)
        return jnp.asarray(moments) + change[None, :], jnp.asarray(slope[:, block.span])


@dataclass(frozen=True)
class _InStack:
    """Offers a GEE under a stack's names for its blocks."""

    model: GEE
    names: tuple[tuple[str, str], ...]

    def __call__(self, rows: Rows, mask: Array) -> list[MeanModel]:
        (own,) = self.model.mean_models(rows, mask)

        def parts(theta: Theta, *data: PyTree) -> PyTree:
            return own.parts(self.model.expose(Blocks({name: theta[block] for name, block in self.names})), *data)

        return [own._replace(block=dict(self.names)["mean"], parts=parts)]


def _bound(regression: Content, exact: bool) -> DataProblem:
    groups = []
    for group in regression["groups"]:
        columns = Rows({VISIT if name == "visit" else name: each for name, each in group["columns"].items()})
        groups.append(Group(*jax.device_put((columns, group["mask"] & columns.pop("used", True)))))
    problem = bind_on_host(restored_gee(regression["model"]), Packed(groups), exact)[0]
    assert isinstance(problem, DataProblem)
    return problem


def restored_problem(
    content: Content, layout: Layout, flat: np.ndarray, scores: np.ndarray, omegas: np.ndarray | None, *, is_idle: bool
) -> Problem | None:
    """None where nuisance blocks may bear on the others, and their numbers are missing.

    `scores` and `omegas` are the reported ones. `is_idle` says that no nuisance block bears on them.
    """
    if "parts" in content:
        return _joined(content, layout, flat, scores, omegas)
    regression = content["regression"]
    own: dict[str, PyTree] = {}
    if regression:
        bound = _bound(regression, content["exact"])
        own = {each.name: getattr(bound, each.name) for each in fields(bound)} | {"layout": layout}
        if regression["is_whole"]:
            return StoredProblem(**own, content=Unkeyed(content))
    numbers = content["blocks"] and (content["blocks"]["scores"], content["blocks"]["omegas"])
    if layout.is_reported.all() and omegas is not None:
        numbers = scores, omegas
    if numbers is None and not is_idle and omegas is not None:
        return None
    moves = np.eye(layout.size, dtype=bool) if numbers is None else numbers[1].any(0)
    if numbers is None and not is_idle:
        moves[:] = True
    names = tuple(block.name for block in layout.blocks)
    users = _own_blocks(content, names)
    kinds: list[type[Equation]] = [
        Moments if name in content["moments"] else Equation if name in users else ReadyEquation for name in names
    ]
    equations = tuple(kind(refuse_function, 0.0) for kind in kinds)
    offering = (_InStack(own["system"], tuple(regression["blocks"].items())),) if regression else ()
    return _Tabulated(
        layout,
        Composite(names, equations, all_blocks, (), offering),
        own.get("groups", ()),
        own.get("prepared", ()),
        None,
        content["exact"],
        False,
        content=Unkeyed(content),
        counts=content["sizes"],
        root=flat,
        numbers=numbers,
        surplus=content["moments"],
        reads=tuple(tuple(np.unique(layout.owners[moves[span].any(0)]).tolist()) for span in layout.spans),
    )


def _own_blocks(content: Content, names: Sequence[str]) -> Sequence[str]:
    """Earlier releases did not list them, so there the blocks' names must tell."""
    ready = content["regression"]["blocks"].values() if content["regression"] else ()
    others = [name for name in names if name not in ready]
    return content.get("own", [] if _BUILT_IN_BLOCKS.issuperset(others) else others)


def _joined(
    content: Content, layout: Layout, flat: np.ndarray, scores: np.ndarray, omegas: np.ndarray | None
) -> JointProblem | None:
    parts = []
    for (name, part), slots in zip(content["parts"].items(), content["slots"], strict=True):
        is_own = np.array([block.part[0] == name for block in layout.blocks])[layout.owners]
        blocks = tuple(replace(block, part=block.part[1:]) for block in layout.blocks if block.part[0] == name)
        own, live = is_own[layout.reported], slots < len(scores)
        own_scores = live[:, None] * scores[:, own][slots * live]
        own_omegas = None if omegas is None else live[:, None, None] * omegas[:, own][:, :, own][slots * live]
        parts.append(restored_problem(part, Layout(blocks), flat[is_own], own_scores, own_omegas, is_idle=False))
    known = tuple(part for part in parts if part is not None)
    if len(known) < len(parts):
        return None
    return JointProblem(layout, known, tuple(content["slots"]), len(scores), tuple(content["parts"]))
