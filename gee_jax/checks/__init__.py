"""Checks that a root of the user's equations can be trusted. `run.py` lists them."""
