"""Fits as users meet them: from a table and a few names, and to and from a file."""

from .fitting import fit, posterior
from .saved import load_fit, save_fit

__all__ = ["fit", "load_fit", "posterior", "save_fit"]
