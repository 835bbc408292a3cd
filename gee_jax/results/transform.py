"""Functions of the parameters, by the delta method."""

from collections import OrderedDict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from gee_jax.checks.probes import INDEX_ADVICE, INTEGER_FAULT, differ
from gee_jax.engine.layout import as_vector
from gee_jax.errors import DataError, listing, unknown
from gee_jax.report.labels import value_paths
from gee_jax.results.estimates import Estimates
from gee_jax.results.parameters import Derived
from gee_jax.solver.host import reported_as_on_host
from gee_jax.tracing.operations import INTEGERS, READS, repairs
from gee_jax.tracing.trace import Trace
from gee_jax.tracing.traced import Frozen
from gee_jax.types import Numbers, Theta


def transformed(estimates: Estimates, fn: Callable[[Theta], PyTree], names: Sequence[str] | None) -> Estimates:
    flat, frozen = estimates.arguments.values, _traced(estimates, fn)

    def expose(flat: Numbers) -> Theta:
        value = frozen(jnp.asarray(flat))
        return dict(value) if isinstance(value, OrderedDict) else value

    def derived(flat: Numbers) -> Array:
        return as_vector(expose(flat))

    require_defined(frozen.trace, jnp.asarray(flat))
    values, slopes = np.asarray(derived(flat)), np.asarray(jax.jacfwd(derived)(flat))
    labels = _labels(expose(flat)) if names is None else [names] if isinstance(names, str) else list(names)
    if not len(labels) == len(set(labels)) == len(slopes):
        raise DataError(f"The function returns {len(slopes)} values, so names must hold {len(slopes)} distinct labels.")
    known = ~slopes.any(1)
    if known.any():
        known &= ~known.all() & _stays_put(derived, flat, values)
    usable = np.isfinite(slopes).all(1) & (slopes.any(1) | known) & np.isfinite(values)
    if not usable.all():
        raise DataError(
            f"The delta method needs a finite value and a finite, non-zero derivative at the estimate, which "
            f"{listing(np.array(labels, dtype=object)[~usable])} lacks. Change the function."
        )

    layout = estimates.layout.reporting(slopes.any(0) @ (estimates.arguments.slopes != 0))
    solution, notes = estimates.solution, estimates.notes
    if estimates.are_logs:
        notes = (*notes, "The function was given the logarithms of the ratios.")
    if known.any():
        notes = (*notes, f"{listing(np.array(labels, dtype=object)[known])} depends on no parameter, and is exact.")
    if layout != estimates.layout:
        if solution.solved is None:
            raise DataError("The function uses nuisance parameters, whose scores this fit does not hold. Fit again.")
        solution = reported_as_on_host(solution, layout)
        notes = (*notes, "The function uses nuisance parameters, so their blocks count in p.")
    return replace(
        estimates,
        solution=solution,
        parameters=replace(estimates.parameters, expose=expose),
        derived=Derived(labels, derived, estimates.derived.averages if estimates.derived else None),
        formulas=(),
        mean=None,
        heading=f"Delta method on: {estimates.heading}",
        notes=notes,
    )


class _ByName(dict[str, Theta]):
    def __missing__(self, name: str) -> Theta:
        raise unknown("parameter", name, self)


def _traced(estimates: Estimates, fn: Callable[[Theta], PyTree]) -> Frozen:
    """The function gets `theta`. If it cannot use that, it gets the names that tables print."""

    def by_name(flat: Array) -> _ByName:
        theta, named = estimates.parameters.expose(flat), estimates.derived
        labels, values = (named.labels, estimates.coefficients(flat)) if named else (estimates.parameters.labels, flat)
        return _ByName({**dict(zip(labels, values, strict=True)), **(theta if isinstance(theta, Mapping) else {})})

    errors: list[Exception] = []
    for view in (estimates.parameters.expose, by_name):

        def of_flat(flat: Array, view: Callable[[Array], Theta] = view) -> PyTree:
            value = fn(view(flat))
            return OrderedDict(value) if type(value) is dict else value  # JAX would sort a plain dict

        try:
            return Frozen.of(of_flat, estimates.arguments.values, rewrite=repairs("the function"))
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
            raise DataError(
                "transform differentiates its function. Write it with jax.numpy, not NumPy or math, and with "
                "jnp.where in place of if."
            ) from error
        except (TypeError, ValueError, LookupError, AttributeError) as error:
            errors.append(error)
    if isinstance(errors[1], DataError) and "Unknown parameter '" in str(errors[1]):
        raise errors[1] from None
    names = estimates.terms if estimates.derived else estimates.parameters.labels
    raise DataError(
        f"The function failed: {str(errors[0]).rstrip('.')}. It gets fit.theta, which also answers to the printed "
        f"names, as in theta[{names[0]!r}]."
    ) from errors[0]


def require_defined(trace: Trace, argument: PyTree) -> None:
    faults = {
        READS: f"reads at an index that is out of range. {INDEX_ADVICE}",
        INTEGERS: INTEGER_FAULT,
    }
    for probe, fault in faults.items():
        if trace.holds(probe):
            before, after = (np.asarray(as_vector(each(argument))) for each in (trace, trace.rewritten(probe)))
            if differ(before, after).any():
                raise DataError(f"The function {fault}")


def _stays_put(derived: Callable[[Numbers], Array], flat: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Tells a value that is known, such as S(0) = 1, from one at a turning point or on a step."""
    shift = 0.1 * np.where(flat == 0, 1, np.abs(flat)) * np.random.default_rng(0).uniform(0.5, 1, len(flat))
    mixed = shift * (-1) ** np.arange(len(flat))
    moved = np.array([derived(flat + each) for each in (shift, -shift, mixed, -mixed)])
    return (np.isclose(moved, values, rtol=1e-12, atol=0) | np.isnan(moved)).all(0)


def _labels(value: PyTree) -> list[str]:
    parts = value.items() if isinstance(value, Mapping) else [("value", value)]
    return [f"{name}{path}" for name, part in parts for path in value_paths(part)]
