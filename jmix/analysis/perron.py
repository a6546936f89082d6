"""The leading eigenvalue of a matrix with no negative entry off its diagonal.

It is found by squaring, in plain arithmetic. So it runs in the fused kernel and on a GPU, where a
non-symmetric eigensolver would not, and its cost hardly depends on the gap to the next eigenvalue.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jmix.arrays import Flag, Scalar

Square = Float[Array, "n n"]


def leading_projector(matrix: Square) -> tuple[Square, Flag]:
    """v u^T / (u . v) for the leading right and left eigenvectors, and whether they are unique.

    It is the limit of (A + cI)^m scaled to trace 1. The shift c makes every entry non-negative and
    breaks the tie between +rho and -rho in a cycle, such as infection between two sexes. Where
    the eigenvalue is repeated, the result is the mean over its eigenvectors.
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
    """The eigenvalue with the largest real part: for a non-negative matrix, its spectral radius.

    Its first derivative is exact, u^T dA v / (u . v), because the projector is held fixed.
    """
    endless = jnp.any(matrix == jnp.inf)
    projector, _ = leading_projector(jnp.where(endless, 0, matrix))
    return jnp.where(endless, jnp.inf, jnp.sum(jnp.where(endless, 0, matrix) * projector.T))
