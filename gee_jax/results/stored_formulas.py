"""A formula's coding as plain values, and back. A stored term is run only if it can do nothing but arithmetic."""

import ast
import builtins
import copy
import math
import types
import unicodedata
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import NoReturn

import jax
import numpy as np
import pandas as pd

from gee_jax.errors import DataError, is_number, listing
from gee_jax.formulas.covariates import Columns, ComputedCovariate, Covariate, Values
from gee_jax.formulas.expressions import Expression
from gee_jax.formulas.formulaic_adapter import TRANSFORMS, C, Factor, Metadata, Term, coding_of, is_column, unwrapped
from gee_jax.formulas.functions import meaning
from gee_jax.formulas.matrices import Design
from gee_jax.formulas.terms import Terms, dotted_name, label_of, quoted_name, syntax_of
from gee_jax.results.archive import Content
from gee_jax.threads import in_turn

# All that a stored term may name. Nothing here imports, opens a file, or looks a method up by a text, as `apply` does.
_UFUNCS = {name for name, value in vars(np).items() if isinstance(value, np.ufunc)}
_FUNCTIONS = """
    C I Q bs cc cr cs ns poly center scale standardize lag hashed contr Treatment Poly Sum Helmert Diff factor as.factor
    relevel interaction ifelse pmin pmax c log log2 log10 log1p exp exp2 exp10 expm1 sqrt sin cos floor sign mean median
    np pd TRUE FALSE abs min max sum round pow len float int bool str list tuple dict range"""
_ATTRIBUTES = """
    treatment SAS sum helmert diff poly custom cut qcut Categorical Timestamp Timedelta to_datetime to_timedelta
    to_numeric datetime64 timedelta64 array asarray arange linspace pi e inf nan where select digitize interp percentile
    abs clip round mean median std var min max quantile isin between isna notna isnull notnull fillna mask map replace
    astype values to_numpy eq ne lt le gt ge div mul sub pow float64 int64 cat codes str lower upper strip len contains
    startswith endswith dt days seconds total_seconds year quarter month day dayofweek weekday dayofyear hour minute
    date day_name month_name strftime"""
_SYNTAX = (
    *(ast.Call, ast.keyword, ast.Attribute, ast.Name, ast.Constant, ast.Load, ast.Subscript, ast.Slice, ast.IfExp),
    *(ast.BinOp, ast.UnaryOp, ast.BoolOp, ast.Compare, ast.operator, ast.unaryop, ast.boolop, ast.cmpop),
    *(ast.List, ast.Tuple, ast.Set, ast.Dict),
)
_MODULES = {"numpy": np, "jax.numpy": np, "pandas": pd, "math": math}
_LIBRARIES = ("gee_jax", "formulaic", "numpy", "pandas", "builtins")
_CONTRASTS = {"treatment": "treatment", "sas": "SAS"} | {k: k for k in ("sum", "helmert", "diff", "poly", "custom")}
_OPTIONS = {name: name for name in ("base", "reverse", "scale", "backward", "scores", "contrasts")}
_OPTIONS["contrast_names"] = "names"


def _free_names(node: ast.AST, columns: Collection[str], *, called: bool = False) -> Iterator[str]:
    """Those that are no columns, as they are met in evaluating it. An attribute comes with its dot."""
    name = dotted_name(node)
    folded = unicodedata.normalize("NFKC", name or "")
    if quoted_name(node) is not None or (not called and name in columns):
        return
    if isinstance(node, ast.Name) and (called or folded not in columns):
        yield folded
    if isinstance(node, ast.Attribute):
        yield f".{node.attr}"
    for child in ast.iter_child_nodes(node):
        yield from _free_names(child, columns, called=isinstance(node, ast.Call) and child is node.func)


def _is_data(value: object) -> bool:
    if isinstance(value, list | tuple | set | frozenset | dict):
        return all(map(_is_data, value.items() if isinstance(value, dict) else value))
    homes = ("builtins", "numpy", "pandas", "datetime", "decimal", "jaxlib")
    is_code = callable(value) or isinstance(value, types.ModuleType)
    return not is_code and type(value).__module__.split(".")[0] in homes


def scope_of(factor: Factor, columns: Collection[str], values: list[object]) -> Content | None:
    """What a term's names stood for, given their `values` in order. None if one is a function of the user's."""
    names = [name for name in _free_names(syntax_of(factor), columns) if not name.startswith(".")]
    values = [each for each in values if getattr(each, "__name__", "") not in ("_counted", "_either_alone")]
    if len(names) != len(values):  # it has a lambda or a loop
        return None
    constants, aliases = {}, {}
    for name, value in zip(names, values, strict=True):
        if _is_data(value):
            constants[name] = value
        elif isinstance(value, types.ModuleType | np.ufunc):
            aliases[name] = value.__name__  # type: ignore[union-attr]
        elif str(getattr(value, "__module__", "")).split(".")[0] not in _LIBRARIES:
            return None
    return {"constants": constants, "aliases": aliases}


def contrasts_of(kind: str, fields: Mapping[str, object], levels: list[object]) -> Content:
    """From the name of formulaic's class, and an instance's fields."""
    options = {_OPTIONS[name]: value for name, value in fields.items() if name in _OPTIONS and _is_data(value)}
    return {"kind": kind.removesuffix("Contrasts").lower(), "options": options, "levels": list(levels)}


def _numbers_in(states: object) -> list[float]:
    """Knots, centres and the like, by which two fits' terms can be compared without running them."""
    leaves = [leaf for leaf in jax.tree.leaves(states) if is_number(leaf) or isinstance(leaf, np.ndarray)]
    return [float(each) for leaf in leaves for each in np.ravel(leaf) if is_number(each)]


def design_content(design: Design) -> Content:
    def of(factor: Factor) -> Content:
        covariate, form = design.covariates[factor], design.first_row[factor]
        if isinstance(covariate, _StoredCovariate):
            return covariate.content
        code = covariate.expression if isinstance(covariate, ComputedCovariate) else None
        state = design.spec and coding_of(design.spec, label_of(factor))
        return {
            "is_column": is_column(factor),
            "columns": covariate.columns,
            "read_as_labels": sorted(covariate.declared),
            "scope": scope_of(factor, covariate.columns, list(code.values.values()) if code else []),
            "learnt": [code.states, code.summaries] if code else [{}, {}],
            "levels": design.levels[factor],
            "contrasts": state and contrasts_of(*state),
            "width": len(form.arrays) if isinstance(form.content, dict) else None,
            "spans_intercept": form.metadata and form.metadata.spans_intercept,
            "is_logical": form.is_logical,
        }

    return {
        "terms": [[factor.expr for factor in term.factors] for term in design.terms.terms],
        "factors": {factor.expr: of(factor) for factor in design.covariates},
        "names": design.names,
    }


class _RestoredExpression(Expression):
    """Starts from the knots and summaries that were learnt, perhaps on more rows than a fit keeps."""

    learnt: list[dict]

    def _run(self, data: Columns, fitted_rows: int | None) -> object:
        if fitted_rows is not None:
            self.states, self.summaries = copy.deepcopy(self.learnt)
        return super()._run(data, fitted_rows)


class _RestoredCovariate(ComputedCovariate):
    def __init__(self, factor: Factor, content: Content) -> None:
        super().__init__(factor, content["columns"])
        self.expression = _RestoredExpression(syntax_of(factor), self.label, self.columns)
        self.expression.learnt = content["learnt"]


class _StoredCovariate(Covariate):
    """Has a term's form, which is enough for `anova`, but cannot code rows."""

    def __init__(self, factor: Factor, content: Content, reason: str) -> None:
        super().__init__(factor, content["columns"])
        self.content, self.declared, self._reason = content, set(content["read_as_labels"]), reason

    def repeat(self, data: Columns, places: pd.Index) -> NoReturn:
        raise DataError(
            f"This fit was loaded, and cannot code other rows: {self._reason}. Fit again. For a fit that lasts, make "
            "such a term a column of the table."
        )

    def is_like(self, other: Covariate) -> bool:
        if not isinstance(other, _StoredCovariate):
            return not any(self.content["learnt"])
        own, theirs = _numbers_in(self.content["learnt"]), _numbers_in(other.content["learnt"])
        return len(own) == len(theirs) and np.allclose(own, theirs, rtol=1e-9, atol=0)


def factor_of(code: str, kind: bool | None) -> Factor:
    """`kind` says whether it is a column, and is None for a number."""
    return Factor(code, eval_method={None: "literal", True: "lookup", False: "python"}[kind])


def restored_design(
    content: Content, data: Columns | None = None, is_fitted: Callable[[np.ndarray], bool] = lambda _: False
) -> Design:
    """Runs the terms on the fitted rows, and keeps them only if they give the matrix that was fitted."""
    stored = content["factors"]
    factors = {code: factor_of(code, each["is_column"]) for code, each in stored.items()}
    terms = Terms(tuple(Term([factors.get(code) or factor_of(code, None) for code in t]) for t in content["terms"]))
    scopes = {factor: _safe_scope(factor, stored[code]) for code, factor in factors.items()}
    reason = "its terms do not give the fitted design again"
    if unsafe := [label_of(factor) for factor, scope in scopes.items() if scope is None]:
        reason = f"the term {listing(unsafe)} needs a function that a stored fit does not hold"
    elif data is not None:
        places = next(iter(data.values())).index if data else pd.RangeIndex(1)
        with suppress(DataError):
            covariates: dict[Factor, Covariate] = {}
            for factor, scope in scopes.items():
                with meaning(scope or {}, alone=True):
                    own = stored[factor.expr]
                    is_plain = is_column(factor)
                    covariates[factor] = (
                        Covariate(factor, own["columns"]) if is_plain else _RestoredCovariate(factor, own)
                    )
            values = {factor: each.learn(data, places) for factor, each in covariates.items()}
            design, matrix = Design.build(terms, covariates, values, places)
            if len(design.names) == len(content["names"]) and is_fitted(matrix):
                return replace(design, names=content["names"])
    places = pd.RangeIndex(max([1, *(len(each["levels"]) for each in stored.values() if each["levels"] is not None)]))
    covariates = {factor: _StoredCovariate(factor, stored[code], reason) for code, factor in factors.items()}
    values = {factor: _form(stored[code], places) for code, factor in factors.items()}
    return replace(Design.build(terms, covariates, values, places)[0], names=content["names"])


def _safe_scope(factor: Factor, content: Content) -> dict[str, object] | None:
    if (scope := content["scope"]) is None:
        return None
    known = {**{name: getattr(np, name) for name in _UFUNCS}, **_MODULES}
    values = {**scope["constants"], **{name: known[each] for name, each in scope["aliases"].items() if each in known}}
    allowed = {*values, *_FUNCTIONS.split(), *(f".{name}" for name in [*_ATTRIBUTES.split(), *_UFUNCS])}
    allowed -= {name for name in scope["aliases"] if name not in values}
    # Called, a name that holds no function would mean Python's own of that name.
    inert = {name for name, value in values.items() if not callable(value) and hasattr(builtins, name)}
    allowed -= inert.difference(_FUNCTIONS.split())
    nodes = list(ast.walk(tree := syntax_of(factor)))
    is_plain = all(isinstance(node, _SYNTAX) for node in nodes)
    is_public = all(node.arg and not node.arg.startswith("_") for node in nodes if isinstance(node, ast.keyword))
    return values if is_plain and is_public and allowed >= set(_free_names(tree, content["columns"])) else None


@in_turn
def _form(content: Content, places: pd.Index) -> Values:
    """Values with a factor's levels and contrasts, or its number of columns."""
    spans, zeros = content["spans_intercept"], np.zeros(len(places))
    if (levels := content["levels"]) is not None:
        labels, coding = pd.Series(pd.Categorical.from_codes(places % len(levels), levels)), content["contrasts"]
        contrasts = getattr(TRANSFORMS["contr"], _CONTRASTS[coding["kind"]])(**coding["options"])
        coded = C(labels, contrasts, levels=coding["levels"], spans_intercept=spans is not False)
        return Values(labels, unwrapped(coded)[1])
    if content["width"] is None:
        return Values(zeros, None, content["is_logical"])
    metadata = Metadata(Factor.Kind.NUMERICAL, spans_intercept=bool(spans), drop_field="0")
    return Values(dict.fromkeys(map(str, range(content["width"])), zeros), metadata)
