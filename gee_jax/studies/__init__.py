"""Simulation studies. `study.py` turns scenarios into plans, `running.py` runs them, and `result.py` reports."""
