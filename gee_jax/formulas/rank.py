"""Refuses collinear terms, and conditions nearly collinear ones."""

import functools
import itertools
from collections.abc import Callable, Mapping, Sequence

import numpy as np
import scipy.linalg

from gee_jax.engine.chunks import cross_products
from gee_jax.errors import DataError, listing
from gee_jax.formulas import columns as kinds
from gee_jax.formulas.covariates import Values
from gee_jax.formulas.formulaic_adapter import Factor, Term, variables_of
from gee_jax.formulas.matrices import Design
from gee_jax.formulas.terms import Terms, as_written, label_of

_WELL_CONDITIONED = 1e-5  # smallest eigenvalue of the scaled X'X that loses no digit that matters
_COLLINEAR = 1e-7  # R's lm uses the same, but here it applies after centring
_ROUNDING = 1e-11  # columns closer than this leave fewer than five digits


def conditioning(
    matrix: np.ndarray, names: Sequence[str], where: str = "", far_products: Callable[[], np.ndarray] | None = None
) -> np.ndarray | None:
    """None for a well-conditioned design; otherwise T such that X T is orthogonal.

    The bread squares the design's condition number, so a calendar year and its square would lose every digit.
    `far_products` flags such columns. They are collinear only if rounding cannot tell them apart.
    """
    if not len(names):
        raise DataError("The formula has no terms to estimate. Add one.")
    if len(matrix) < len(names):
        raise DataError(f"{len(names)} terms cannot be estimated from {len(matrix)} rows{where}. Use fewer terms.")
    gram = cross_products(matrix, matrix)
    lengths = np.sqrt(np.diag(gram))
    if not np.isfinite(lengths).all():
        raise DataError(f"The term {_named(names, ~np.isfinite(lengths))} is too large to square. Rescale it.")
    if (lengths == 0).any():
        raise DataError(f"The term {_named(names, lengths == 0)} is zero in every row{where}. Drop it.")
    if np.linalg.eigvalsh(gram / np.outer(lengths, lengths))[0] > _WELL_CONDITIONED:
        return None

    triangle: np.ndarray = np.empty((0, len(names)))
    for start in range(0, len(matrix), 20_000):
        triangle = np.asarray(np.linalg.qr(np.vstack([triangle, matrix[start : start + 20_000] / lengths]), mode="r"))
    skip = int(names[0] == "Intercept")
    if (involved := _dependent(triangle, skip)).any():
        far = np.zeros(len(names), bool) if far_products is None else far_products()
        is_exact = np.linalg.svd(triangle, compute_uv=False)[-1] < _ROUNDING
        if is_exact or _dependent(np.linalg.qr(triangle[:, ~far])[1], skip).any():
            advice = _advice(np.array(names, dtype=object)[involved], bool(far[involved].any()))
            raise DataError(f"The terms {_named(names, involved)} are collinear{where}. {advice}")
    return scipy.linalg.solve_triangular(triangle, np.eye(len(names))) / lengths[:, None] * len(matrix) ** 0.5


def _dependent(triangle: np.ndarray, skip: int) -> np.ndarray:
    """The columns in a linear relation. Past `skip` intercepts, the triangle is that of the centred columns."""
    centred = np.linalg.norm(triangle[skip:, skip:], axis=0)
    scale = np.maximum(centred, 1e-6)
    _, values, right = np.linalg.svd(triangle[skip:, skip:] / scale)
    null = right[values < _COLLINEAR] / scale
    weights = np.abs(np.hstack([null @ triangle[:skip, skip:].T, null]))
    return np.asarray((weights > 1e-5 * weights.max(1, keepdims=True, initial=0)).any(0))


def _advice(names: np.ndarray, are_far: bool) -> str:
    if any(name.startswith(("cr(", "cc(", "cs(")) and "constraints" not in name for name in names):
        return "That spline spans a constant. Add constraints='center' to it, or use ns(x, df=3)."
    centre = ", or centre the covariate that lies far from zero" * are_far
    return f"Drop a term that the others determine, or merge levels{centre}."


def centred_within(matrix: np.ndarray, group: np.ndarray) -> np.ndarray:
    """Subtracts each group's mean. A column that is constant in a group becomes exactly zero there."""
    _, first, codes, sizes = np.unique(group, return_index=True, return_inverse=True, return_counts=True)
    shifted = matrix - matrix[first][codes]
    means = np.array([np.bincount(codes, column) for column in shifted.T]).reshape(-1, len(sizes)) / sizes
    return shifted - means.T[codes]


def absorbed_margins(terms: Terms, values: Mapping[Factor, Values], group: np.ndarray, rows: np.ndarray) -> list[Term]:
    """The terms that are constant in each group, and that an interaction would span unless they were coded first.

    Within strata of sex, `arm:sex` has `sex`. A number that varies, as in `dose:sex`, leaves no such margin.
    """

    @functools.cache
    def is_constant(factor: Factor) -> bool:
        labels = values[factor].labels
        columns = np.column_stack(values[factor].arrays if labels is None else [kinds.codes_of(labels)[0]])
        return not centred_within(columns[rows], group[rows]).any()

    margins = []
    for factors in (factors for factors in map(variables_of, terms.terms) if len(factors) > 1):
        constant = list(filter(is_constant, factors))
        if constant and all(values[factor].labels is not None for factor in factors if factor not in constant):
            margins.append(Term(constant))
    return [margin for margin in dict.fromkeys(margins) if margin not in terms.terms]


def require_variation(original: np.ndarray, centred: np.ndarray, names: Sequence[str], where: str) -> None:
    """Differences that are only rounding do not count."""
    rounding = np.maximum(4 * np.finfo(float).eps * np.abs(original).max(0), 1e-9 * np.ptp(original, axis=0))
    if (constant := np.abs(centred).max(0) <= rounding).any():
        keep = ", which leaves its interactions, as in arm * sex - sex" * any(":" in name for name in names)
        raise DataError(
            f"The term {_named(names, constant)} never varies {where}, so it has no effect here. Drop it{keep}."
        )


def _named(names: Sequence[str], flagged: np.ndarray | np.bool_) -> str:
    return listing(np.array(names, dtype=object)[flagged], 12)


def refuse_empty_cells(design: Design, values: Mapping[Factor, Values], rows: np.ndarray | slice, where: str) -> None:
    for term in design.terms.terms:
        crossed = {f: levels for f in variables_of(term) if (levels := design.levels[f]) is not None}
        if not crossed:
            continue
        codes = [kinds.codes_among(values[factor].labels, levels)[rows] for factor, levels in crossed.items()]
        filled = np.zeros([len(levels) for levels in crossed.values()], bool)
        filled[tuple(codes)] = True
        empty = list(itertools.compress(itertools.product(*crossed.values()), ~filled.ravel()))
        if empty and len(crossed) == 1:
            raise DataError(
                f"The level {listing(cell[0] for cell in empty)} of {label_of(*crossed)} has no row{where}, so its "
                "effect cannot be estimated. Drop its rows, or merge it with another level."
            )
        if empty:
            cells = [
                " with ".join(f"{label_of(f)} = {level}" for f, level in zip(crossed, c, strict=True)) for c in empty
            ]
            columns = [factor.expr for factor in crossed]
            raise DataError(
                f"The combination {listing(cells, 3)} has no row{where}, so the interaction cannot be estimated. Drop "
                "the interaction, or merge levels, or fit the combinations that occur with the one term "
                f"interaction({as_written(', '.join(columns))})."
            )
