"""The eigenvalue with the largest real part, from powers of the matrix."""

import jax
import jax.numpy as jnp

from jmix.arrays import ByGroup, Flag, Scalar
from jmix.numerics.linear import Square

# From this size, a few dozen products with a vector cost less than a few squarings.
_LARGE = 12


def _lifted(matrix: Square) -> tuple[Square, Scalar]:
    """A + cI, with the least c that leaves no negative entry, and c."""
    eye = jnp.eye(len(matrix), dtype=matrix.dtype)
    lift = -jnp.minimum(jnp.min(jnp.sum(matrix * eye, axis=1)), 0)
    return matrix + eye * lift, lift


def leading_projector(matrix: Square, needed: Flag | bool = True) -> tuple[Square, Flag]:
    """v u^T / (u . v) for the leading right and left eigenvectors, and whether they are unique.

    The matrix must have no negative entry off its diagonal. The cost hardly depends on the gap to
    the next eigenvalue. The result is the limit of (A + cI)^m scaled to trace 1. The shift c makes
    every entry non-negative, and breaks the tie between +rho and -rho in a cycle, such as infection
    between two sexes. Where the eigenvalue is repeated, the result is its eigenvectors' mean.
    Unless `needed`, nothing is squared and the result is of no use.
    """
    matrix = jax.lax.stop_gradient(matrix)
    eye = jnp.eye(len(matrix), dtype=matrix.dtype)
    lifted, _ = _lifted(matrix)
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
        (start * (1 / jnp.sum(start * eye)), one * needed, 0 * one),
    )
    return projector, ~unsettled(gap)


def leading_eigenvalue(matrix: Square) -> Scalar:
    """As `leading_projector`, but the eigenvalue: for a non-negative matrix, its spectral radius.

    Its first derivative is exact, u^T dA v / (u . v), because the projector is held fixed.
    """
    return _by_squaring(matrix) if len(matrix) < _LARGE else _by_iterating(matrix)


def _by_squaring(matrix: Square, needed: Flag | bool = True) -> Scalar:
    endless = jnp.any(matrix == jnp.inf)
    projector, _ = leading_projector(jnp.where(endless, 0, matrix), needed)
    return jnp.where(endless, jnp.inf, jnp.sum(jnp.where(endless, 0, matrix) * projector.T))


@jax.custom_jvp
def _by_iterating(matrix: Square) -> Scalar:
    """The power method where it proves its answer, and squaring elsewhere.

    For any positive v, the least and the greatest of (A v)_i / v_i bound the eigenvalue (Collatz
    and Wielandt).
    """
    lifted, lift = _lifted(matrix)
    rounding = 32 * jnp.finfo(matrix.dtype).eps

    def multiply(
        carry: tuple[ByGroup, Scalar, Flag, Scalar],
    ) -> tuple[ByGroup, Scalar, Flag, Scalar]:
        vector, _, _, turns = carry
        image = lifted @ vector
        growth = jnp.sum(image) / jnp.sum(vector)
        proved = jnp.all(jnp.abs(image - growth * vector) < rounding * growth * vector)
        return image * (1 / growth), growth, proved, turns + 1

    zero = jnp.zeros((), matrix.dtype)
    _, growth, proved, _ = jax.lax.while_loop(
        lambda carry: ~carry[2] & (carry[3] < 2 * len(matrix)),
        multiply,
        (jnp.ones(len(matrix), matrix.dtype), zero, jnp.array(False), zero),
    )
    # Under vmap a cond would square every member's matrix.
    return jnp.where(proved, growth - lift, _by_squaring(matrix, ~proved))


_by_iterating.defjvp(lambda matrix, change: jax.jvp(_by_squaring, matrix, change))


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
