"""Readers for data files. `formats.py` tells a file's kind. Text and workbooks then go through `grid` and `cells`."""
