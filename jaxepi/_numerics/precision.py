"""Constants that follow the floating-point precision in force."""

import jax
import numpy as np


def float_type() -> np.dtype:
    """The same as `jnp.result_type(float)`, which is too slow to ask for every number of a model."""
    return np.dtype(np.float64 if jax.config.jax_enable_x64 else np.float32)  # type: ignore[attr-defined]


def epsilon() -> float:
    return float(np.finfo(float_type()).eps)


def by_precision(double: float, single: float) -> float:
    """`double` with 64-bit floats and `single` with 32-bit ones."""
    return double if epsilon() < 1e-10 else single


def negligible() -> float:
    """A positive floor far below any meaningful value, yet safe to multiply by a tolerance and to divide by."""
    return by_precision(1e-200, 1e-25)
