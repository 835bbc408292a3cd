"""The commands, and the reading of data files and configs."""
