"""Simulates the responses of a GEE by a Gaussian copula, matched to the fit's dispersion and correlation."""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gee_jax.calibration.distributions import MARGINS
from gee_jax.calibration.simulator import Simulator
from gee_jax.engine.chunks import only
from gee_jax.engine.clusters import Clusters, Rows
from gee_jax.engine.compilation import Compiled
from gee_jax.engine.layout import Blocks
from gee_jax.engine.linalg import matvec
from gee_jax.engine.solution import Solution
from gee_jax.limits import require_memory, require_pairs_fit
from gee_jax.models.correlations import Exchangeable, pair_mask
from gee_jax.models.gee import GEE
from gee_jax.models.mean import fitted
from gee_jax.random.stream import fast

FAMILIES = ("gaussian", *MARGINS)
_NOTICEABLE = 0.02


def simulator(system: GEE, full: Solution, null: Solution, clusters: Clusters) -> Simulator:
    """Means come from the null fit. The rest comes from the full fit, where no true effect inflates it."""
    mask, (count, width) = np.asarray(clusters.mask), clusters.mask.shape
    require_pairs_fit(width, "calibrate", "Pass generate=.")
    require_memory(64 * count * width**2, "The correlation of every pair of rows", "Pass generate=.")
    theta, under_null = (each.layout.unflatten(np.asarray(each.flat)) for each in (full, null))
    mean, precision, phi, alpha, target = jax.device_get(_moments(system, theta, under_null["mean"], clusters))

    family, concerns, hermite = system.family.name, [], np.ones((count, width, 1))
    if family == "gaussian":
        state, law = {"mean": mean, "sd": np.sqrt(phi) / precision}, "normal"
    else:
        trials = np.asarray(clusters.columns.get("trials", np.ones(mask.shape)))[mask]
        weight = trials * np.asarray(clusters.columns.get("precision_weights", np.ones(mask.shape)))[mask]
        margins = MARGINS[family](mean[mask], weight, float(phi))
        row = np.maximum(np.cumsum(mask) - 1, 0).reshape(mask.shape)
        state = {"thresholds": margins.thresholds[row], "values": (margins.values * trials[:, None])[row]}
        law, hermite = margins.description, margins.hermite()[row]
        if abs(margins.dispersion / phi - 1) > 0.25:
            concerns.append(f"{law} responses have dispersion {margins.dispersion:.3g}, not the estimated {phi:.3g}.")
        phi = margins.dispersion

    state["root"], missed = jax.device_get(_latent_root(np.nan_to_num(target), hermite, mask))
    if (far := missed > _NOTICEABLE).any():
        concerns.append(
            f"The fitted correlation could not be matched in {far.sum():,} of {count:,} clusters, by up to "
            f"{missed.max():.2f}: their means or sizes do not allow it. The nearest possible one was simulated."
        )
    dependence = f"the fitted {system.corr.name} correlation"
    if system.corr.is_independence:
        dependence = f"the residuals' exchangeable correlation of {alpha:.3f}" if width > 1 else "independent rows"
    note = (
        f"Simulated {law} responses with the means fitted under the hypothesis, dispersion {phi:.3g} and {dependence}."
    )
    return Simulator(_generate, state, [note], concerns)


@Compiled
def _moments(system: GEE, theta: Blocks, null_beta: Array, clusters: Clusters) -> tuple[Array, ...]:
    group = clusters.groups[0].filled()
    rows, mask, p = group.columns, group.mask, len(null_beta)
    e = only(mask, fitted(system.family, theta["mean"], rows).pearson)
    phi, corr, alpha = (e**2).sum() / (mask.sum() - p), system.corr, system.corr.parameters(theta)
    if corr.is_independence:  # working independence is no claim that the rows are independent
        corr = Exchangeable()
        products, pairs = (values.sum() for values in jax.vmap(corr.moments)(rows, mask, e))
        alpha = jnp.where(pairs > p, products / (phi * (pairs - p)), 0)

    def matrix(rows: Rows, mask: Array) -> Array:
        return only(pair_mask(mask), corr.matrix(alpha, Rows({**rows, **corr.prepare(rows, mask)}), mask))

    null = fitted(system.family, null_beta, rows)
    return null.mu, null.precision, phi, alpha, jax.vmap(matrix)(rows, mask)


@Compiled
def _latent_root(target: Array, hermite: Array, mask: Array) -> tuple[Array, Array]:
    """For each cluster, a root of the normals' correlation, and the largest miss in the responses' correlation."""

    def for_cluster(own: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        target, hermite, mask = own

        def achieved(rho: Array) -> Array:
            return jax.lax.scan(
                lambda total, a: ((total + jnp.outer(a, a)) * rho, None), 0 * rho, hermite.T, reverse=True
            )[0]

        def bisect(step: Array, rho: Array) -> Array:
            return rho + jnp.sign(target - achieved(rho)) * 0.495 * 0.5**step

        upper = only(pair_mask(mask), jax.lax.fori_loop(0, 20, bisect, jnp.zeros_like(target)))
        values, vectors = jnp.linalg.eigh(upper + upper.T + jnp.eye(len(mask)))
        # The symmetric root does not depend on which eigenvectors a library picks.
        root = (vectors * jnp.sqrt(jnp.maximum(values, 0))[None, :]) @ vectors.T
        root = root / jnp.linalg.norm(root, axis=1, keepdims=True)
        return root, only(pair_mask(mask), jnp.abs(achieved(root @ root.T) - target)).max()

    return jax.lax.map(for_cluster, (target, hermite, mask))


def _generate(key: Array, state: Mapping[str, Array], clusters: Clusters) -> dict[str, Array]:
    z = matvec(state["root"], jax.random.normal(fast(key), clusters.mask.shape))
    if "sd" in state:
        return {"y": state["mean"] + state["sd"] * z}
    method = "compare_all" if state["thresholds"].shape[-1] < 32 else "scan"
    steps = jax.vmap(jax.vmap(lambda at, value: jnp.searchsorted(at, value, method=method)))(state["thresholds"], z)
    return {"y": jnp.take_along_axis(state["values"], steps[:, :, None], axis=2)[:, :, 0]}
