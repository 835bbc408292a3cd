"""Regressions by formula as blocks of a stack, on a table or on arrays."""
