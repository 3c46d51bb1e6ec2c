"""Numerical building blocks that know no epidemiology."""
