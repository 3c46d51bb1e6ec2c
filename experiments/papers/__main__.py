"""Reproduce all five papers: `python -m experiments.papers`."""

from . import renewal, siqr, sirs, sveair, two_season

for paper in (two_season, sveair, siqr, renewal, sirs):
    paper.main()
