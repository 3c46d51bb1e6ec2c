"""Constants that follow the floating-point precision in force."""

import jax.numpy as jnp


def epsilon() -> float:
    return float(jnp.finfo(jnp.result_type(float)).eps)


def by_precision(double: float, single: float) -> float:
    """`double` with 64-bit floats and `single` with 32-bit ones."""
    return double if epsilon() < 1e-10 else single


def negligible() -> float:
    """A positive floor far below any meaningful value, yet safe to multiply by a tolerance and to divide by."""
    return by_precision(1e-200, 1e-25)
