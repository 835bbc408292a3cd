"""A model's main formula, with R's special terms turned into the arguments that they stand for."""

import ast
import re
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple, TypeAlias

from gee_jax.errors import DataError, listing
from gee_jax.formulas.formulaic_adapter import Factor, Term, is_column
from gee_jax.formulas.functions import callers_function
from gee_jax.formulas.source import Column, Source
from gee_jax.formulas.terms import (
    SPECIALS,
    Terms,
    as_written,
    column_alone,
    computed,
    disguised,
    dotted_name,
    has_dot,
    one_sided,
    possible_columns,
    syntax_of,
    two_sided,
)
from gee_jax.formulas.ways import Ways
from gee_jax.registry import models_taking

# The arguments that give columns, such as `cluster` and `offset`, by name. A model lists all that it has, with None
# where one is not given.
Roles: TypeAlias = dict[str, Column | Terms | Ways | None]

_INSTEAD = {
    "strata": "Write the column as a factor. For a scale in each stratum, Tobit and AFT take scale='~ C(column)'.",
    "trials": "Give each subject a row.",
    "offset": "So do the regression blocks, except Multinomial and Cox.",
}


class Formula(NamedTuple):
    source: Source
    left: Terms
    right: Terms
    roles: Roles
    notes: list[str]

    @property
    def computed_roles(self) -> dict[str, Terms]:
        return {role: each for role, each in self.roles.items() if isinstance(each, Terms)}

    @property
    def ways(self) -> dict[str, Column]:
        return cluster.columns if isinstance(cluster := self.roles.get("cluster"), Ways) else {}


def read_formula(text: str, source: Source, roles: Roles) -> Formula:
    (left, right), notes = two_sided(text), []
    if re.search(r"\b(is|not)(na|null|nan)\(", left.factors[0].expr) and not is_column(left.factors[0]):
        raise DataError(
            "Rows with missing values are set aside before the response is computed, so it cannot ask which they are. "
            "Make the indicator a column, as in data.assign(seen=data['y'].notna())."
        )
    if isinstance(offset := roles.get("offset"), str) and offset not in source.names and "(" in offset:
        roles = {**roles, "offset": computed(offset, "offset")}
    if has_dot(text):
        columns = _rest_of_table(_without_specials(Formula(source, left, right, roles, [])))
        left, right = two_sided(text, columns)
        notes = [f"The dot in the formula stands for {listing(columns, 12)}."]
    return _without_specials(Formula(source, left, right, roles, notes))


def _rest_of_table(formula: Formula) -> list[str]:
    """All but the response and the columns that arguments name. A visit or a period is a covariate as well."""
    taken = possible_columns(formula.left.factors)
    for role, column in formula.roles.items():
        if isinstance(column, Ways):
            taken += list(column.columns)
        elif role not in ("time", "subcluster") and isinstance(column, str | Terms):
            taken += [column] if isinstance(column, str) else possible_columns(column.factors)
    rest = [name for name in formula.source.names if name not in taken]
    if not rest or not all(isinstance(name, str) and name for name in rest):
        raise DataError("A dot in the formula needs further columns, each with a name that is text. Name the terms.")
    return rest


def _without_specials(formula: Formula) -> Formula:
    left, roles, names = formula.left, dict(formula.roles), formula.source.names

    def as_terms(code: str) -> Terms:
        name = dotted_name(ast.parse(code, mode="eval").body)
        return column_alone(name) if name is not None and name in names else computed(code, "")

    def assign(role: str, code: str, call: ast.Call) -> None:
        written, before = as_written(ast.unparse(call)), roles.get(role)
        if role not in roles:
            elsewhere = f"It is offered by {', '.join(models_taking(role))}. {_INSTEAD.get(role, '')}"
            raise DataError(f"This model cannot take {written} in its formula. {elsewhere.strip()}")
        if role == "offset" and isinstance(before, str | Terms):  # as in R, offsets add up
            code = f"({code}) + {disguised(before) if isinstance(before, str) else before.factors[0].expr}"
            before = None
        terms = as_terms(code)
        given = possible_columns(terms.factors)[0] if is_column(terms.factors[0]) else terms
        if before is not None and not (isinstance(before, str) and before == given):
            raise DataError(f"The formula has {written}, and {role} is given as well. Leave one of them out.")
        roles[role] = given

    if (call := _special(left.factors[0], "cbind", "Surv")) is not None:
        parts = dict(_response_parts(call))
        left = as_terms(parts.pop("response"))
        for role, code in parts.items():
            assign(role, code, call)
    calls, kept = _specials_of(formula.right)
    for call in calls["offset"]:
        assign("offset", _combined([call]), call)
    if calls["strata"]:  # as in R, several of them are crossed
        assign("strata", _combined(calls["strata"]), calls["strata"][0])
    if len(calls["cluster"]) > 1:
        codes = [as_written(code) for code in _arguments(calls["cluster"])]
        raise DataError(
            f"A formula takes one cluster() term. For clusters in several ways, give cluster={codes}. For clusters "
            f"that are the combinations, write cluster({', '.join(codes)})."
        )
    for call in calls["cluster"]:
        assign("cluster", _combined([call]), call)
    return formula._replace(left=left, right=replace(formula.right, terms=kept), roles=roles)


def _specials_of(right: Terms) -> tuple[dict[str, list[ast.Call]], tuple[Term, ...]]:
    """The calls of each kind, and the other terms. In an interaction, `strata(s)` is a factor as well."""
    calls = {name: list[ast.Call]() for name in SPECIALS}
    specials = {factor: call for factor in right.factors if (call := _special(factor, *SPECIALS)) is not None}
    as_factors = {}
    for factor, call in specials.items():
        name, written = str(dotted_name(call.func)), as_written(ast.unparse(call))
        if call.keywords or not call.args or (name == "offset" and len(call.args) > 1):
            raise DataError(f"Cannot read {written}. Write it as {name}(x).")
        calls[name].append(call)
        if name == "strata":
            code = _combined([call])
            as_factors[factor] = one_sided(f"~ {code if len(call.args) > 1 else f'C({code})'}", "").factors[0]
        elif any(factor in term.factors and len(term.factors) > 1 for term in right.terms):
            raise DataError(f"{written} cannot be crossed or nested. It must be a term of its own.")
    others = (term for term in right.terms if not all(factor in specials for factor in term.factors))
    return calls, tuple(dict.fromkeys(Term(as_factors.get(f, f) for f in term.factors) for term in others))


def _special(factor: Factor, *names: str) -> ast.Call | None:
    call = syntax_of(factor)
    if isinstance(call, ast.Call) and (name := dotted_name(call.func)) in names:
        return call if callers_function(str(name)) is None else None
    return None


def _arguments(calls: list[ast.Call]) -> list[str]:
    return list(dict.fromkeys(ast.unparse(argument) for call in calls for argument in call.args))


def _combined(calls: list[ast.Call]) -> str:
    codes = _arguments(calls)
    return codes[0] if len(codes) == 1 else f"interaction({', '.join(codes)})"


def _response_parts(call: ast.Call) -> Iterator[tuple[str, str]]:
    named = {each.arg: each.value for each in call.keywords}
    ordered = [*call.args, *(named.pop(name) for name in ("time", "time2", "event") if name in named)]
    codes = list(map(ast.unparse, ordered))
    if dotted_name(call.func) == "cbind":
        if len(codes) != 2 or named:
            raise DataError("cbind takes the events and the non-events, as in cbind(cases, n - cases).")
        yield from {"response": codes[0], "trials": f"({codes[0]}) + ({codes[1]})"}.items()
    elif len(codes) in (2, 3) and not named:
        yield from zip(("event", "response", "entry"), reversed(codes), strict=False)
    else:
        raise DataError("Write Surv(time, event) or Surv(start, stop, event). Only right censoring is supported.")
