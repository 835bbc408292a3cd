"""What a table must say of a system, since neither its heading nor its numbers show it."""

import numpy as np

from gee_jax.engine.equation import ReadyEquation, is_built_in
from gee_jax.engine.joint_problem import Joint, Model
from gee_jax.errors import counted, listing
from gee_jax.formulas.sample import Sample


def penalty_notes(model: Model) -> list[str]:
    if isinstance(model, Joint):
        parts = zip(model.names, model.systems, strict=True)
        return [f"{name}: {note}" for name, part in parts for note in penalty_notes(part)]
    blocks = model.blocks()
    # On a ready nuisance block it is only part of an estimator, as REML's term is.
    is_ready = {name: is_built_in(model) or isinstance(each, ReadyEquation) for name, each in blocks.items()}
    if not (penalised := [n for n, each in blocks.items() if each.penalty and not (each.nuisance and is_ready[n])]):
        return []
    where = f" in block {listing(penalised)}" * (len(blocks) > 1)
    return [f"A penalty{where} moves the estimates. Covariances leave it out of U_i and Ω_i, though refits use it."]


def weightless_notes(table: Sample, counts: np.ndarray, is_zero: np.ndarray, what: str) -> list[str]:
    """A stack keeps every cluster, since another block may need it. `gee` drops those that a regression cannot use.

    Args:
        table: Every row, with its cluster.
        counts: Flags the rows that add to the regression.
        is_zero: Flags the rows whose weight, or whose trials, are zero.
        what: The name for those.
    """
    cluster, cells = table.clusters()[0], table.cells
    ways = {f" of {name}": codes[cluster] for name, codes in cells.codes.items()} if cells else {"": cluster}
    return [
        f"K counts {counted(count, 'row' if table.are_rows else 'cluster')}{way} with only zero {what}, which "
        "glm and gee would drop, so corrections and df that use K differ from theirs."
        for way, codes in ways.items()
        if (count := len(np.setdiff1d(codes[is_zero], codes[counts])))
    ]
