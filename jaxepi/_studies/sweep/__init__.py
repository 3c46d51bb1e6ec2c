"""A function of a model at many parameter values.

`points` says where, `chunks` computes on one machine, `hosts` shares the work between machines, `checkpoint` keeps it
on disk, and `result` labels it.
"""

from .result import Sweep
from .run import sweep

__all__ = ["Sweep", "sweep"]
