"""The commonest cause of a design without full rank: a level, or a combination of levels, that has no rows."""

import itertools
from collections.abc import Mapping

import numpy as np
from formulaic.parser.types import Factor

from gee_jax.design import columns as kinds
from gee_jax.design.factor_values import Values
from gee_jax.design.matrices import Design
from gee_jax.design.spelling import as_written
from gee_jax.design.terms import label_of, variables_of
from gee_jax.errors import DataError, listing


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
