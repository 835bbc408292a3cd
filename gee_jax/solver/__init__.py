"""Steps, strategies and drivers. Failure is a status, never an exception."""
