"""Equations, their data and the Solution. It knows no labels and prints nothing.

A `System` (`equation.py`) and `Clusters` (`clusters.py`) are bound into a `Problem` (`data_problem.py`), which gives
U_i and Ω_i at any flat θ (`layout.py`). At a root these become a `Solution` (`solution.py`).
"""
