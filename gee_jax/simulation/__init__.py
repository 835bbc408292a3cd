"""Many solves at once: the compiled replicate, the workers that run it, and the summary of its results."""
