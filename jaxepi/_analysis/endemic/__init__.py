"""Endemic equilibria and periodic orbits."""

from .analysis import endemic as endemic
from .result import Endemic as Endemic
