"""Covariances, degrees of freedom and refits, as pure functions of a Solution. They know nothing of models."""
