"""Ready generators for a `Study`. A config calls them by name."""

from gee_jax.simulation.generators import cluster_trial, normal_mean, stepped_wedge

__all__ = ["cluster_trial", "normal_mean", "stepped_wedge"]
