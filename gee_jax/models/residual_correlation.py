"""A fitted GEE's correlation as a system of its own, whose products may be corrected for leverage."""

from collections.abc import Mapping
from functools import partial

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from gee_jax.engine.clusters import Rows
from gee_jax.engine.equation import Equation, System, with_fields
from gee_jax.engine.layout import Blocks
from gee_jax.models.gee import GEE
from gee_jax.models.mean import fitted, linear
from gee_jax.types import ArrayFunction, Numbers, Theta

DELETION = "deletion"


class ResidualCorrelation(System):
    """Reads the GEE's prepared rows, and in `"deletion"` the change d_i = (A − Ω_i)⁻¹U_i in β without their cluster.

    Preisser, Lu and Qaqish (2008) replace rr' by (I − H_i)⁻¹rr', in which (I − H_i)⁻¹r = r + D_i d_i. That takes the
    place of every "− p".

    Attributes:
        model: With an estimated scale.
        known: Its other blocks, which stay as they are.
        start: That of the correlation's block.
        adjusted: Whether to correct the products.
        unpaired: Flags the correlations that have no pair of rows.
    """

    model: GEE
    known: dict[str, Numbers]
    start: Numbers
    adjusted: bool = eqx.field(static=True)
    unpaired: tuple[bool, ...] = eqx.field(static=True)

    def blocks(self) -> Mapping[str, Equation]:
        own, name = self.model.blocks(), self.model.corr.block
        blocks = {each: self._given(own[each]) for each in ("scale", name)}
        held = {"adjustment": self._held if any(self.unpaired) else None} if self.adjusted else {}
        return {**blocks, name: with_fields(blocks[name], {"init": self.start, "nuisance": False, **held})}

    def _given(self, equation: Equation) -> Equation:
        functions = {role: getattr(equation, role) for role in ("fn", "init", "adjustment", "penalty")}
        given = {role: each and partial(self._with_known, each) for role, each in functions.items()}
        if self.adjusted:
            given |= {"fn": partial(self._corrected, given["fn"]), "adjustment": None}
        return with_fields(equation, given)

    def _with_known(self, function: ArrayFunction, theta: Blocks, *data: object) -> Theta:
        return function(Blocks({**self.known, **theta}), *data)

    def _corrected(self, function: ArrayFunction, theta: Blocks, rows: Rows, mask: Array) -> Array:
        """The function is quadratic in the residuals, and r(r + δ) = (r + δ/2)² − (δ/2)²."""
        fit, trials = fitted(self.model.family, jnp.asarray(self.known["mean"]), rows), rows.get("trials", 1)
        half = fit.slope * linear(rows["x"], rows[DELETION][0]) / 2

        def at(y: Array) -> Array:
            return function(theta, Rows({**rows, "y": y * trials}), mask)

        return at(fit.y + half) - at(fit.mu + half) + at(fit.mu)

    def _held(self, theta: Blocks) -> Array:
        return -theta["corr"] * np.reshape(self.unpaired, jnp.shape(theta["corr"]))
