"""Many solves at once: a replicate's stages, the workers that run them, and the summary of their results."""
