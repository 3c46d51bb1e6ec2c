"""Tables as they are published.

`cells`, `table` and `numbers` take any file to labelled cells and numbers. The other modules make a time series of it.
"""

from .read import read_data

__all__ = ["read_data"]
