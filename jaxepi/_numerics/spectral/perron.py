"""The dominant eigenvalue of a matrix with no negative entry off the diagonal, differentiable to any order.

Such an eigenvalue is real (Perron and Frobenius). Its derivative needs the dominant eigenvectors alone, so other
blocks may be defective.
"""

import contextlib
import contextvars
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..precision import epsilon, negligible
from ..shapes import Matrix, Scalar
from .products import combine, log_radius_of_nonnegative

# Up to this size, elimination written out costs less than a call to LAPACK, and keeps a CPU's loops in one kernel.
_SMALL = 8
_MOST_BY_LOOPS = 40
_avoids_lapack = contextvars.ContextVar("avoids_lapack", default=False)


@contextlib.contextmanager
def avoiding_lapack() -> Iterator[None]:
    """For a small part of a long computation, which plain loops do in far less time than it takes to load LAPACK."""
    token = _avoids_lapack.set(True)
    try:
        yield
    finally:
        _avoids_lapack.reset(token)


def _by_loops(matrix: Matrix) -> bool:
    return _avoids_lapack.get() and len(matrix) <= _MOST_BY_LOOPS


@jax.custom_jvp
def inverse(matrix: Matrix) -> Matrix:
    """Gauss-Jordan elimination for an M-matrix, which needs no pivoting (Funderlic and Plemmons 1981)."""
    n = len(matrix)
    if n > _SMALL and not _by_loops(matrix):
        return jnp.linalg.inv(matrix)

    def eliminate(matrix: Matrix, is_pivot: Array) -> tuple[Matrix, None]:
        in_row, in_column = is_pivot[:, None], is_pivot[None]
        column = jnp.where(in_column, matrix, 0.0).sum(1, keepdims=True)
        row = jnp.where(in_column, 1.0, jnp.where(in_row, matrix, 0.0).sum(0, keepdims=True))
        row = row / jnp.where(in_row, column, 0.0).sum()
        return jnp.where(in_row, row, jnp.where(in_column, 0.0, matrix) - column * row), None

    if n == 2:
        (a, b), (c, d) = matrix
        return jnp.array([[d, -b], [-c, a]]) / (a * d - b * c)
    return 1 / matrix if n == 1 else jax.lax.scan(eliminate, matrix, jnp.eye(n, dtype=bool))[0]


@inverse.defjvp
def _(primals: tuple[Matrix], tangents: tuple[Matrix]) -> tuple[Matrix, Matrix]:
    result = inverse(primals[0])
    return result, -product(result, product(tangents[0], result))


def product(left: Float[Array, "m n"], right: Float[Array, "n k"]) -> Float[Array, "m k"]:
    return combine(left, right) if len(right) <= _SMALL else jnp.matmul(left, right, precision="highest")


def _by_squaring(matrix: Matrix) -> Scalar:
    shift = jnp.maximum(-jnp.diagonal(matrix).min(), 0.0)
    return jnp.exp(log_radius_of_nonnegative(matrix + shift * jnp.eye(len(matrix)))) - shift


def _largest_real_part(matrix: Matrix) -> Scalar:
    if len(matrix) == 2:
        (a, b), (c, d) = jax.lax.stop_gradient(matrix)
        return (a + d) / 2 + jnp.hypot((a - d) / 2, jnp.sqrt(jnp.abs(b)) * jnp.sqrt(jnp.abs(c)))
    if _by_loops(matrix):
        return _by_squaring(jax.lax.stop_gradient(matrix))
    # Other devices have no eigensolver of their own for general matrices.
    return jax.lax.platform_dependent(
        jax.lax.stop_gradient(matrix), cpu=lambda matrix: jnp.linalg.eigvals(matrix).real.max(), default=_by_squaring
    )


def dominant_eigenvalue(matrix: Matrix) -> Scalar:
    """The eigenvalue of largest real part. For a non-negative matrix this is the spectral radius."""
    if matrix.shape == (1, 1):
        return matrix[0, 0]
    return known_eigenvalue(matrix, _largest_real_part(matrix))


def spectral_radius(matrix: Matrix) -> Scalar:
    """The spectral radius of a non-negative matrix.

    At zero it has no derivative in general. That of the trace is given, which is exact for changes of rank one.
    """
    if len(matrix) == 1:
        return matrix[0, 0] - jax.lax.stop_gradient(jnp.minimum(matrix[0, 0], 0.0))
    radius = _largest_real_part(matrix)
    vanishes = radius <= 0
    stand_in = jnp.where(vanishes, 1.0, matrix), jnp.where(vanishes, float(len(matrix)), radius)
    trace = jnp.trace(matrix)
    return jnp.where(vanishes, trace - jax.lax.stop_gradient(trace), known_eigenvalue(*stand_in))


@jax.custom_jvp
def known_eigenvalue(matrix: Matrix, value: Scalar) -> Scalar:
    """`value`, which is the matrix's dominant eigenvalue, with the derivatives of that eigenvalue."""
    return value


@known_eigenvalue.defjvp
def _(primals: tuple[Matrix, Scalar], tangents: tuple[Matrix, Scalar]) -> tuple[Scalar, Scalar]:
    matrix, value = primals[0], known_eigenvalue(*primals)
    right, left = eigenvectors(matrix, value)
    return value, jnp.sum(jnp.outer(left, right) / (left @ right) * tangents[0])


@jax.custom_jvp
def eigenvectors(matrix: Matrix, value: Scalar) -> Float[Array, "2 n"]:
    """The right and left eigenvectors of the dominant eigenvalue `value`, each with sum 1, by inverse iteration."""
    size = jnp.abs(value) + jnp.max(jnp.abs(jnp.diagonal(matrix))) + negligible() ** 0.5
    resolvent = inverse((value / size + epsilon() ** 0.75) * np.eye(len(matrix)) - matrix / size)
    both = jnp.stack([resolvent, resolvent.T])

    def improve(_: int, vectors: Array) -> Array:
        vectors = (both * vectors[:, None]).sum(-1)
        return vectors / vectors.sum(-1, keepdims=True)

    return jax.lax.fori_loop(0, 4, improve, jnp.ones((2, len(matrix))))


@eigenvectors.defjvp
def _(primals: tuple[Matrix, Scalar], tangents: tuple[Matrix, Scalar]) -> tuple[Array, Array]:
    (matrix, value), vectors, n = primals, eigenvectors(*primals), len(primals[0])

    def turn(matrix: Matrix, change: Matrix, vector: Array) -> Array:
        bordered = jnp.block([[matrix - value * jnp.eye(n), -vector[:, None]], [jnp.ones((1, n)), jnp.zeros((1, 1))]])
        return jnp.linalg.solve(bordered, jnp.append(-change @ vector, 0.0))[:n]

    return vectors, jnp.stack([turn(matrix, tangents[0], vectors[0]), turn(matrix.T, tangents[0].T, vectors[1])])
