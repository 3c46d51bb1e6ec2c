"""How equilibria and periodic orbits change with one parameter."""

from .result import Continuation as Continuation
from .study import continuation as continuation
