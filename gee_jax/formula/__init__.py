"""Front ends: a table, with a formula or a system, in; a Fit out."""
