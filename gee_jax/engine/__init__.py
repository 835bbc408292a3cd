"""Equations, their traces, their data and the Solution. It knows no labels and prints nothing."""
