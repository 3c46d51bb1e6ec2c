"""Which parameters matter over whole ranges: `sampling` draws the points, and `measures` holds the statistics."""

from .study import GlobalSensitivity, global_sensitivity

__all__ = ["GlobalSensitivity", "global_sensitivity"]
