"""Linear systems."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

Square = Float[Array, "n n"]


@jax.custom_jvp
def solve(matrix: Square, right: Float[Array, "n *columns"]) -> Float[Array, "n *columns"]:
    """x with matrix @ x = right, by Gauss-Jordan elimination with partial pivoting."""
    size = len(matrix)
    rows = jnp.arange(size)

    def eliminate(column: Array, table: Array) -> Array:
        # Masks stand in for indexing, since each member may pick another pivot.
        here = rows == column
        entries = jnp.sum(jnp.where(here, table[:, :size], 0), axis=1)
        chosen = rows == jnp.argmax(jnp.where(rows >= column, jnp.abs(entries), -1))
        pivot, displaced = (
            jnp.sum(jnp.where(m[:, None], table, 0), axis=0) for m in (chosen, here)
        )
        pivot = pivot * (1 / jnp.sum(jnp.where(chosen, entries, 0)))
        entries = jnp.where(chosen, jnp.sum(jnp.where(here, entries, 0)), entries)
        table = jnp.where(chosen[:, None], displaced, table) - entries[:, None] * pivot
        return jnp.where(here[:, None], pivot, table)

    table = jnp.concatenate([matrix, right.reshape(size, -1)], axis=1)
    return jax.lax.fori_loop(0, size, eliminate, table)[:, size:].reshape(right.shape)


@solve.defjvp
def _by_the_inverse(
    primals: tuple[Square, Array], tangents: tuple[Square, Array]
) -> tuple[Array, Array]:
    answer = solve(*primals)
    return answer, inverse(primals[0]) @ (tangents[1] - tangents[0] @ answer)


def inverse(matrix: Square) -> Square:
    return solve(matrix, jnp.eye(len(matrix), dtype=matrix.dtype))
