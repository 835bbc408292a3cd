"""Every line that knows what a jaxpr is. Other folders get traces, and plain names for what those hold.

`trace.py` records one call of a user's function, and `traced.py` puts such records in the function's place.
`operations.py`, `marks.py` and `dependence.py` answer questions about them. `compilation.py` and `stages/` run them,
and `keeping.py` bounds how many programs stay in memory.
"""
