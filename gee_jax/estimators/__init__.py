"""The entry points, one file each: a table in, a Fit out."""
