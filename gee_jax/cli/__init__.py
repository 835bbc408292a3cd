"""The commands, and the reading of configs."""
