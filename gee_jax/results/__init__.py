"""Fits, tables and plots. Labels, notes, warnings and errors live here."""
