"""Runs a traced function on many replicates: by NumPy, which starts at once, or compiled."""
