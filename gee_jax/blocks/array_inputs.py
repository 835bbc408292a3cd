"""A regression block whose formula is evaluated inside the compiled program, as a `Study` needs."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from gee_jax.blocks.array_design import ArrayDesign
from gee_jax.blocks.array_expressions import Evaluator, column_of, evaluator
from gee_jax.blocks.place import Place
from gee_jax.blocks.regression_block import RegressionBlock
from gee_jax.blocks.specification import Specification
from gee_jax.design.formula import Roles, read_formula
from gee_jax.design.functions import meaning
from gee_jax.design.spelling import has_dot
from gee_jax.design.terms import Terms, computed, possible_columns, syntax_of, two_sided
from gee_jax.engine.clusters import Rows
from gee_jax.errors import DataError, unknown, warn
from gee_jax.models.families import Family, Polynomial


def block_on_arrays(place: Place, specification: Specification) -> RegressionBlock:
    with place.blamed(), meaning(specification.scope):
        columns = _Columns(place, specification)
    return RegressionBlock(place, specification, specification.corr, columns.design.names, columns)


def _suits_family(own: dict[str, Array], family: Family) -> Array | bool:
    """What a table is refused for, a replicate fails for."""
    if not isinstance(family.variance, Polynomial):
        return True
    most = own.get("trials", 1) if family.name == "binomial" else jnp.inf
    return (own["y"] > 0 if family.variance.power >= 2 else own["y"] >= 0) & (own["y"] <= most)


class _Columns:
    """Gives a block's private columns from those of one cluster."""

    def __init__(self, place: Place, specification: Specification) -> None:
        if has_dot(specification.formula):
            raise DataError("On arrays, as in a Study, a formula cannot hold a dot. Name the terms.")
        self._place, self._specification = place, specification
        roles: Roles = {name: getattr(specification, name) for name in ("time", "subcluster", "offset", "trials")}
        roles["sampling_weights"] = specification.weights if isinstance(specification.weights, str) else None
        names = possible_columns(factor for side in two_sided(specification.formula) for factor in side.factors)
        formula = read_formula(specification.formula, {name: [0] for name in names}, roles)
        if formula.roles["trials"] is not None and specification.family.name != "binomial":
            raise DataError(f"trials applies to the binomial family, not to {specification.family.name}.")
        for concern in formula.right.concerns:
            warn(concern)
        given = {"y": formula.left, **formula.roles}
        self._roles = {role: self._evaluator(each) for role, each in given.items() if isinstance(each, str | Terms)}
        self.design = ArrayDesign(formula.right, specification.scope)
        covariates, offset = possible_columns(formula.right.factors), formula.roles["offset"]
        covariates += possible_columns(offset.factors) if isinstance(offset, Terms) else [str(offset)] * bool(offset)
        self._settings = {}
        for name, setting in specification.at.items():
            if strangers := [column for column in setting if column not in covariates]:
                raise unknown("covariate in at=", strangers[0], covariates)
            self._settings[str(name)] = {column: self.design.number_for(column, v) for column, v in setting.items()}

    def _evaluator(self, given: str | Terms) -> Evaluator:
        if isinstance(given, str):
            return partial(column_of, name=given)
        return evaluator(syntax_of(given.factors[0]), self._specification.scope)

    def __call__(self, rows: Rows) -> dict[str, Array]:
        count = len(next(iter(rows.values())))

        def evaluated(role: str, rows: Rows) -> Array:
            return jnp.broadcast_to(jnp.asarray(self._roles[role](rows), float), (count,))

        own = {"x": self.design(rows, count), **{role: evaluated(role, rows) for role in self._roles}}
        if self._specification.where is not None or "trials" in own:
            chosen = jnp.broadcast_to(self._condition(rows), (count,))
            own["used"] = (chosen != 0) & (own.get("trials", 1) != 0)
            own["y"] = jnp.where((chosen == 0) | (chosen == 1), own["y"], jnp.nan)  # so that the replicate fails
        own["y"] = jnp.where(_suits_family(own, self._specification.family), own["y"], jnp.nan)
        columns = self._place.stored(own)
        for name, setting in self._settings.items():
            changed = Rows({**rows, **{column: jnp.full(count, value) for column, value in setting.items()}})
            offset = {"offset": evaluated("offset", changed)} if "offset" in own else {}
            columns |= self._place.stored({"x": self.design(changed, count), **offset}, name)
        return columns

    def _condition(self, rows: Rows) -> Array | float:
        where = self._specification.where
        if callable(where):
            return jax.vmap(self._specification.meets_condition)(rows)
        return 1.0 if where is None else self._evaluator(where if where in rows else computed(where, "where"))(rows)
