"""Readers for data files. `formats.py` tells a file's kind; text then goes through `decoding`, `grid` and `cells`."""
