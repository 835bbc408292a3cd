"""Tables and formulas to arrays."""
