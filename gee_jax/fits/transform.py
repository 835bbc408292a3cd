"""Functions of the parameters, by the delta method."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gee_jax.engine.compilation import Compiled
from gee_jax.errors import DataError, listing
from gee_jax.fits.estimates import Estimates
from gee_jax.fits.failure import require_same_equations
from gee_jax.fits.parameters import Derived
from gee_jax.report.labels import value_paths
from gee_jax.simulation.targets import as_vector
from gee_jax.solver.solve import reporting

_reporting = Compiled(reporting)


def transformed(estimates: Estimates, fn: Callable[[Any], Any], names: Sequence[str] | None) -> Estimates:
    def expose(flat: Any) -> Any:
        return fn(estimates.parameters.expose(flat))

    def derived(flat: Any) -> Any:
        return as_vector(expose(jnp.asarray(flat)))

    flat = estimates.parameters.values
    try:
        slopes = np.asarray(jax.jacfwd(derived)(flat))
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise DataError("transform differentiates its function. Write it with jax.numpy, not NumPy or math.") from error
    labels = _labels(expose(jnp.asarray(flat))) if names is None else [names] if isinstance(names, str) else list(names)
    if not len(labels) == len(set(labels)) == len(slopes):
        raise DataError(f"The function returns {len(slopes)} values, so names must hold {len(slopes)} distinct labels.")
    usable = np.isfinite(slopes).all(1) & slopes.any(1) & np.isfinite(derived(flat))
    if not usable.all():
        raise DataError(
            f"The delta method needs a finite value and a finite, non-zero derivative at the estimate, which "
            f"{listing(np.array(labels, dtype=object)[~usable])} lacks. Change the function."
        )

    layout, solution, notes = estimates.layout.reporting(slopes.any(0)), estimates.solution, estimates.notes
    if layout != estimates.layout:
        require_same_equations(estimates)
        solution = _reporting(solution, layout)
        notes = (*notes, "The function uses nuisance parameters, so their blocks count in p.")
    heading = f"Delta method on: {estimates.heading}"
    return replace(
        estimates,
        solution=solution,
        parameters=replace(estimates.parameters, expose=expose),
        derived=Derived(derived, labels),
        heading=heading,
        notes=notes,
    )


def _labels(value: Any) -> list[str]:
    parts = value.items() if isinstance(value, Mapping) else [("value", value)]
    return [f"{name}{path}" for name, part in parts for path in value_paths(part)]
