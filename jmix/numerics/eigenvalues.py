"""The eigenvalue with the largest real part, by repeated squaring."""

import jax
import jax.numpy as jnp

from jmix.arrays import Flag, Scalar
from jmix.numerics.linear import Square


def leading_projector(matrix: Square) -> tuple[Square, Flag]:
    """v u^T / (u . v) for the leading right and left eigenvectors, and whether they are unique.

    The matrix must have no negative entry off its diagonal. The cost hardly depends on the gap to
    the next eigenvalue. The result is the limit of (A + cI)^m scaled to trace 1. The shift c makes
    every entry non-negative, and breaks the tie between +rho and -rho in a cycle, such as infection
    between two sexes. Where the eigenvalue is repeated, the result is its eigenvectors' mean.
    """
    matrix = jax.lax.stop_gradient(matrix)
    eye = jnp.eye(len(matrix), dtype=matrix.dtype)
    lifted = matrix - eye * jnp.minimum(jnp.min(jnp.sum(matrix * eye, axis=1)), 0)
    shift = 0.25 * jnp.mean(jnp.sum(lifted, axis=1))
    start = lifted + eye * jnp.where(shift == 0, 1, shift)
    precision = jnp.finfo(matrix.dtype)

    def unsettled(gap: Scalar) -> Flag:
        return jnp.abs(gap) > precision.eps**0.5

    def square(carry: tuple[Square, Scalar, Scalar]) -> tuple[Square, Scalar, Scalar]:
        power, _, turns = carry
        power = power @ power
        trace = jnp.sum(power * eye)
        # 1 - trace measures what is left of the other eigenvalues, before this squaring.
        return power * (1 / trace), 1 - trace, turns + 1

    one = jnp.ones((), matrix.dtype)
    projector, gap, _ = jax.lax.while_loop(
        lambda carry: unsettled(carry[1]) & (carry[2] < precision.nmant - 8),
        square,
        (start * (1 / jnp.sum(start * eye)), one, 0 * one),
    )
    return projector, ~unsettled(gap)


def leading_eigenvalue(matrix: Square) -> Scalar:
    """As `leading_projector`, but the eigenvalue: for a non-negative matrix, its spectral radius.

    Its first derivative is exact, u^T dA v / (u . v), because the projector is held fixed.
    """
    endless = jnp.any(matrix == jnp.inf)
    projector, _ = leading_projector(jnp.where(endless, 0, matrix))
    return jnp.where(endless, jnp.inf, jnp.sum(jnp.where(endless, 0, matrix) * projector.T))


def spectral_abscissa(matrix: Square) -> Scalar:
    """The largest real part among any matrix's eigenvalues: how fast exp(A t) grows in the end."""
    eye = jnp.eye(len(matrix), dtype=matrix.dtype)
    norm = jax.lax.stop_gradient(jnp.max(jnp.sum(jnp.abs(matrix), axis=1)))
    span = 0.25 / jnp.where(norm > 0, norm, 1)
    power = eye
    for order in range(12, 0, -1):
        power = eye + (span / order) * matrix @ power

    def square(_: int, carry: tuple[Square, Scalar, Scalar]) -> tuple[Square, Scalar, Scalar]:
        power, rate, span = carry
        power = power @ power
        size = jnp.sqrt(jnp.sum(power**2))
        return power * (1 / size), rate + jnp.log(size) / (2 * span), 2 * span

    return jax.lax.fori_loop(0, jnp.finfo(matrix.dtype).nmant - 4, square, (power, 0 * span, span))[
        1
    ]
