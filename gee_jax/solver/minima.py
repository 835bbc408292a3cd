"""The gradient of a loss also vanishes at its maxima and saddle points."""

from jax import Array

from gee_jax.engine.arrays import namespace
from gee_jax.engine.layout import Layout
from gee_jax.engine.linalg import cholesky


def off_a_minimum(layout: Layout, bread: Array) -> dict[str, Array]:
    """For each block with a loss, whether its own square of the bread fails to be positive definite."""
    xp, blocks = namespace(bread), zip(layout.blocks, layout.spans, strict=True)
    return {block.path: ~xp.isfinite(cholesky(bread[span, span])).all() for block, span in blocks if block.is_loss}
