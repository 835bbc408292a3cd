"""The parts of a formula that read other blocks' fitted means, and so move with θ.

Each moving factor is taken out, and a plain column under its label stands in. With ones there, the design is coded as
any other. At each θ its columns are then multiplied by the factors' values.
"""

import ast
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gee_jax.blocks.array_expressions import Reader, WholeColumnError
from gee_jax.blocks.row_functions import by_row, names_read_by, value_of
from gee_jax.blocks.specification import Specification
from gee_jax.engine.clusters import Rows
from gee_jax.engine.equation import System
from gee_jax.errors import DataError, is_number
from gee_jax.formulas.columns import is_numeric
from gee_jax.formulas.formula import Formula
from gee_jax.formulas.formulaic_adapter import Factor, Term, is_column, variables_of
from gee_jax.formulas.functions import DECLARING
from gee_jax.formulas.terms import Terms, column_alone, dotted_name, label_of, possible_columns, quoted_name, syntax_of


@dataclass(frozen=True)
class Names:
    """What a name may stand for in a stack's formulas.

    Attributes:
        means: The block of each fitted mean, by the name that it is read by. A column of that name would win.
        columns: Those of the data, or at least any that look like a block's name.
        equations: The blocks that have no fitted mean.
    """

    means: Mapping[str, str]
    columns: Collection[object] = ()
    equations: Collection[str] = ()


@dataclass(frozen=True, eq=False)
class Chain:
    """
    Attributes:
        specification: The block's.
        formula: With stand-ins, and without an offset that moves.
        further: The other linear predictors, likewise.
        covariates: The moving factors of the designs.
        offset: If it moves.
        response: Likewise.
        means: Those that these read.
        rules: For each setting, the fitted means that its functions read, by column. Only those that read any.
    """

    specification: Specification
    formula: Formula
    further: Sequence[Terms]
    covariates: Sequence[Factor] = ()
    offset: Factor | None = None
    response: Factor | None = None
    means: Sequence[str] = ()
    rules: Mapping[str, Mapping[str, Sequence[str]]] = field(default_factory=dict)

    @classmethod
    def of(cls, specification: Specification, formula: Formula, names: Names) -> Self:
        sides, given = [formula.right, *specification.further], formula.roles.get("offset")
        offset = (
            column_alone(given) if isinstance(given, str) else given if isinstance(given, Terms) else Terms(())
        ).factors
        covariates, (response,) = list(dict.fromkeys(f for side in sides for f in side.factors)), formula.left.factors
        reads = partial(_names_in, specification, names)
        _refuse_other_uses(specification, formula, [response, *covariates, *offset], names)
        rules = _moving_rules(specification, names)
        ruled = {column for own in rules.values() for column in own}

        def moves(factor: Factor) -> bool:
            return bool(reads(factor) or ruled.intersection(possible_columns([factor])))

        moving, shift = list(filter(moves, covariates)), next(filter(moves, offset), None)
        left = response if reads(response) else None
        if not (factors := [each for each in (*moving, shift, left) if each is not None]):
            return cls(specification, formula, sides[1:])
        if left is not None and not specification.kind.takes_fitted_response:
            raise DataError(f"The response of this model cannot be a fitted mean, such as {reads(left)[0]!r}.")
        right, *further = (_with_stand_ins(side, moving) for side in sides)
        roles = formula.roles | ({} if shift is None else {"offset": None})
        formula = formula._replace(left=_with_stand_ins(formula.left, [left] if left else []), right=right, roles=roles)
        means = list(dict.fromkeys(name for factor in factors for name in reads(factor)))
        chain = cls(specification, formula, further, moving, shift, left, means, rules)
        for name in chain.plain_columns(formula.source.names):
            if not is_numeric(formula.source.column(name)):
                raise DataError(
                    f"{name!r} must hold numbers, since it is computed with a fitted mean. Make it a column of 0 and "
                    "1, or for an interaction write it outside the call."
                )
        for factor in factors:
            _require_arithmetic(
                specification, factor, [*reads(factor), *ruled.intersection(possible_columns([factor]))]
            )
        return chain

    @property
    def factors(self) -> list[Factor]:
        return [each for each in (*self.covariates, self.offset, self.response) if each is not None]

    @property
    def labels(self) -> list[str]:
        """Of the columns that stand in for covariates."""
        return list(map(label_of, self.covariates))

    def plain_columns(self, available: Collection[object]) -> list[str]:
        """Those of the data that the moving factors read."""
        found = (name for factor in self.factors for name in _walk(syntax_of(factor), {*available, *self.means}))
        return [name for name in dict.fromkeys(found) if name not in self.means]

    def reads(self, part: str) -> list[str]:
        """The fitted means that it needs under a setting, or with no `part` for its own equations."""
        by_rules = (name for own in self.rules.get(part, {}).values() for name in own)
        return list(dict.fromkeys([*self.means, *by_rules]))

    def still(self, part: str) -> dict[str, object]:
        """The values of a setting that do not move."""
        moving = self.rules.get(part, {})
        return {name: value for name, value in self._setting(part).items() if name not in moving}

    def _setting(self, part: str) -> Mapping[str, object]:
        return {str(name): each for name, each in self.specification.at.items()}.get(part, {})

    def columns(
        self, part: str, design: Array, owners: Sequence[Term], rows: Rows, mean: Callable[[str], Array]
    ) -> dict[str, Array]:
        """`"x"`, `"offset"` and `"y"`, as far as they move, for one row or for many.

        Args:
            part: A setting, or empty.
            design: With ones for the moving factors.
            owners: The term behind each of its columns.
            rows: The data.
            mean: Gives a fitted mean for those rows.
        """
        shape, setting = design.shape[:-1], self._setting(part)
        rows = Rows({**rows, **{name: mean(name) for name in self.reads(part)}})

        def column(name: str) -> Array:
            if name not in setting:
                return jnp.asarray(rows[name]).reshape(-1, *np.shape(rows[name])[len(shape) :])
            if callable(value := setting[name]):
                return by_row(partial(value_of, value), rows) if shape else value_of(value, rows)[None]
            if not (is_number(value) or isinstance(value, bool | np.bool_)):
                raise DataError(f"at= sets {name!r} to {value!r}, but beside a fitted mean it must be a number.")
            return jnp.full(shape or 1, value)

        def values(factor: Factor) -> Array:
            own = Rows({name: column(name) for name in _walk(syntax_of(factor), rows)})
            with self.specification.own_names():
                return Reader(own, ()).factor(factor).reshape(shape)

        for factor, label in zip(self.covariates, self.labels, strict=True):
            holds = np.array([label in map(label_of, variables_of(term)) for term in owners])
            design = design * jnp.where(np.broadcast_to(holds, design.shape), values(factor)[..., None], 1.0)
        others = {"offset": self.offset, "y": None if part else self.response}
        return {"x": design} | {name: values(factor) for name, factor in others.items() if factor is not None}


def _walk(node: ast.AST, available: Collection[object]) -> Iterator[str]:
    """The longest name wins, so that `late.rule` does not also read `late`."""
    if (name := dotted_name(node) or quoted_name(node)) is not None and name in available:
        yield name
        return
    for child in ast.iter_child_nodes(node):
        if not (isinstance(node, ast.Call) and child is node.func):
            yield from _walk(child, available)
        elif isinstance(child, ast.Attribute):
            yield from _walk(child.value, available)


def _names_in(specification: Specification, names: Names, factor: Factor) -> list[str]:
    """The fitted means that a factor reads. Inside a call, a variable of the caller's keeps its meaning."""
    variables = () if is_column(factor) else [n for n, v in specification.scope.items() if not isinstance(v, System)]
    found = _walk(syntax_of(factor), {*names.columns, *names.means})
    return [name for name in dict.fromkeys(found) if name not in names.columns and name not in variables]


def _moving_rules(specification: Specification, names: Names) -> dict[str, dict[str, list[str]]]:
    def means(rule: object) -> list[str]:
        read = names_read_by(rule) if callable(rule) else ()
        return [name for name in read if name in names.means and name not in names.columns]

    return {
        str(part): {column: read for column, rule in setting.items() if (read := means(rule))}
        for part, setting in specification.at.items()
    }


def _with_stand_ins(side: Terms, moving: Collection[Factor]) -> Terms:
    plain = {factor: column_alone(label_of(factor)).factors[0] for factor in moving}
    return replace(side, terms=tuple(Term(plain.get(f, f) for f in term.factors) for term in side.terms))


def _refuse_other_uses(specification: Specification, formula: Formula, factors: Sequence[Factor], names: Names) -> None:
    equations = replace(names, means=dict.fromkeys(names.equations, ""))
    if read := [name for factor in factors for name in _names_in(specification, equations, factor)]:
        raise DataError(
            f"The formula uses {read[0]!r}, which is a block and no column. It is no regression, so it has no fitted "
            f"mean. Write this step as an Equation that reads theta[{read[0]!r}]."
        )
    for role, given in (formula.roles | {"where": specification.where}).items():
        terms = column_alone(given) if isinstance(given, str) and given in names.means else given
        if (
            role != "offset"
            and isinstance(terms, Terms)
            and (read := _names_in(specification, names, terms.factors[0]))
        ):
            fix = f"Give weights a function (theta, row) that reads row[{read[0]!r}]."
            raise DataError(
                f"{role.removeprefix('sampling_')} must be a column, and {read[0]!r} is a fitted mean. {fix}"
            )


def _require_arithmetic(specification: Specification, factor: Factor, moving: Sequence[str]) -> None:
    tree = syntax_of(factor)
    refusal = DataError(
        f"{moving[0]!r} changes as the equations are solved, so it cannot stand in {label_of(factor)}, whose knots, "
        f"levels or centre would change with it. It may enter as a number, row by row, as in I(`{moving[0]}`**2)."
    )
    called = {dotted_name(node.func) for node in ast.walk(tree) if isinstance(node, ast.Call)}
    if called.intersection(DECLARING):
        raise refusal
    names = {name for name in possible_columns([factor]) if name in moving or name not in specification.scope} - {"np"}
    try:
        with specification.own_names():
            jax.eval_shape(lambda ones: Reader(Rows(dict.fromkeys(names, ones)), ()).factor(factor), np.ones(1))
    except WholeColumnError:
        raise refusal from None
    except DataError:  # the data will show any other fault
        pass
