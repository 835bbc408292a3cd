"""Checks that a root of the user's equations can be trusted. Start at `run.py`, which lists them."""
