"""Analyses of one model: simulation, thresholds and long-term dynamics."""
