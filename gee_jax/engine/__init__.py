"""Equations, data and the solver. Pure JAX: failure is a status, never an exception."""
