"""Fit, and one file for each question asked of it."""
