"""Simulation studies: scenarios, run folders and their summaries."""
