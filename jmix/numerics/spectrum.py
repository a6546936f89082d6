"""The rightmost eigenvalue of any real matrix, from LAPACK, and so outside the fused kernel.

It may be one of a complex pair. Growth in the norm of exp(A t) finds its real part too, but that
norm wobbles with the pair's phase, so its derivative does not converge.
"""

import jax
import jax.numpy as jnp
from jax.custom_batching import sequential_vmap
from jaxtyping import Array, Complex

from jmix.arrays import Flag, Scalar, full_products, nan_unless
from jmix.numerics.eigenvalues import projector_change
from jmix.numerics.linear import Square, solve

Eigenvalue = Complex[Array, ""]
Projector = Complex[Array, "n n"]


@sequential_vmap
def _eig(matrix: Square) -> tuple[Complex[Array, "n"], Projector, Projector]:
    """One matrix at a time: LAPACK's batches wait on XLA's threads, and deadlock on few cores."""
    values, left, right = jax.lax.linalg.eig(matrix)
    return values, left, right


def _spectrum(matrix: Square) -> tuple[Complex[Array, "n"], Projector, Projector, Scalar]:
    """The eigenvalues (NaN unless proved), left and right vectors, and the gap that is a tie."""
    eps = jnp.finfo(matrix.dtype).eps
    finite = jnp.all(jnp.isfinite(matrix))
    matrix = jnp.where(finite, matrix, 0)
    values, left, right = _eig(matrix)
    norm = jnp.max(jnp.sum(jnp.abs(matrix), axis=1))
    proved = finite & (jnp.max(jnp.abs(matrix @ right - right * values)) <= eps**0.6 * norm)
    return nan_unless(proved, values), left, right, eps**0.6 * norm


def _rightmost(values: Complex[Array, "n"]) -> Eigenvalue:
    value = values[jnp.argmax(values.real)]
    return jnp.where(value.imag < 0, value.conj(), value)


@jax.custom_jvp
@jax.jit
def _eigenpair(matrix: Square) -> tuple[Eigenvalue, Projector]:
    """The rightmost eigenvalue and its projector, which is NaN if eigenvectors are lacking."""
    values, left, right, tie = _spectrum(matrix)
    value = _rightmost(values)
    copies = jnp.abs(values - value) <= tie
    left, right = (left * copies).conj().T, right * copies
    projector = right @ solve(left @ right + jnp.diag(~copies), left)
    residual = jnp.max(jnp.abs(matrix @ projector - value * projector))
    return value, nan_unless(residual <= 100 * tie, projector)


@_eigenpair.defjvp
@full_products
def _perturbed(
    primals: tuple[Square], tangents: tuple[Square]
) -> tuple[tuple[Eigenvalue, Projector], tuple[Eigenvalue, Projector]]:
    value, projector = _eigenpair(*primals)
    change = tangents[0].astype(projector.dtype)
    slope = jnp.sum(change * (projector.T / jnp.trace(projector)))
    return (value, projector), (slope, projector_change(*primals, value, projector, change))


def spectral_abscissa(matrix: Square) -> Scalar:
    """The largest real part among a matrix's eigenvalues: how fast exp(A t) grows in the end.

    It is NaN unless every eigenvalue has a small residual. Its derivatives are as those of
    `leading_eigenvalue`.

    >>> print(f"{spectral_abscissa(jnp.array([[-1.0, 5.0], [-5.0, 0.0]])):.4f}")
    -0.5000
    """
    return _eigenpair(matrix)[0].real


def abscissa_is_smooth(matrix: Square) -> Flag:
    """Whether one eigenvalue, or one complex pair, lies to the right of all others."""
    values, left, right, tie = _spectrum(jax.lax.stop_gradient(matrix))
    value, place = _rightmost(values), jnp.argmax(values.real)
    # Rounding splits a repeated eigenvalue that lacks eigenvectors by far more than a tie. Its left
    # and right vectors are then nearly at right angles, and rounding moves it by as much more.
    cosine = jnp.abs(jnp.vdot(left[:, place], right[:, place]))
    tie = tie * jnp.maximum(jnp.finfo(matrix.dtype).eps ** 0.25 / cosine, 1)
    return jnp.sum(values.real >= value.real - tie) == jnp.where(value.imag > tie, 2, 1)
