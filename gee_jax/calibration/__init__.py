"""Null models, from which calibrate simulates."""
