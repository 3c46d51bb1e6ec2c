"""Presentation: the command line, plots and the report. No numerics."""
