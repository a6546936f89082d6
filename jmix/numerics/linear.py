"""Linear systems."""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir
from jax.scipy.linalg import lu_factor, lu_solve
from jaxtyping import Array, Float

from jmix.arrays import Scalar, full_products

Square = Float[Array, "n n"]
Matrices = Float[Array, "*stack n n"]
Columns = Float[Array, "*stack n column"]

# Up to this size, a call to LAPACK costs more than the arithmetic.
_LARGEST_BY_HAND = 6
# From this size, products of blocks run faster than elimination row by row.
_BY_BLOCKS = 24


def _eliminated(matrix: Square, right: Float[Array, "n column"]) -> Float[Array, "n column"]:
    """Gauss-Jordan elimination with partial pivoting."""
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

    table = jnp.concatenate([matrix, right], axis=1)
    return jax.lax.fori_loop(0, size, eliminate, table)[:, size:]


def by_elimination(matrix: Matrices, right: Columns) -> Columns:
    """`solve` for a stack of systems in plain arithmetic, which the fused kernel can trace."""
    return jnp.vectorize(_eliminated, signature="(n,n),(n,k)->(n,k)")(matrix, right)


def _by_lapack(matrix: Matrices, right: Columns) -> Columns:
    if matrix.shape[-1] <= _LARGEST_BY_HAND:
        return by_elimination(matrix, right)

    def one(system: Sequence[Array]) -> Float[Array, "n column"]:
        substitute = functools.partial(lu_solve, lu_factor(system[0]))
        # From 1,024 numbers OpenBLAS starts threads, which fight those of the other members.
        return jax.lax.map(substitute, system[1].T, batch_size=max(1023 // len(system[0]), 1)).T

    # One system at a time: LAPACK's batches wait on XLA's threads, and can deadlock on few cores.
    stacks = [each.reshape(-1, *each.shape[-2:]) for each in (matrix, right)]
    return jax.lax.map(one, stacks).reshape(right.shape)


def _stacked(
    _: object, arrays: Sequence[Array], axes: Sequence[int | None]
) -> tuple[Columns, int | None]:
    pairs = list(zip(arrays, axes, strict=True))
    if (size := next((x.shape[axis] for x, axis in pairs if axis is not None), None)) is None:
        return _SOLVE.bind(*arrays), None
    stacks = (
        jnp.broadcast_to(array, (size, *array.shape))
        if axis is None
        else jnp.moveaxis(array, axis, 0)
        for array, axis in pairs
    )
    return _SOLVE.bind(*stacks), 0


# One operation with a form for each back end. The fused kernel's tracer knows it by its name.
_SOLVE = Primitive("linear_solve")
_SOLVE.def_abstract_eval(lambda matrix, right: jax.core.ShapedArray(right.shape, right.dtype))
_SOLVE.def_impl(jax.jit(_by_lapack))
batching.fancy_primitive_batchers[_SOLVE] = _stacked
mlir.register_lowering(_SOLVE, mlir.lower_fun(by_elimination, multiple_results=False))
mlir.register_lowering(_SOLVE, mlir.lower_fun(_by_lapack, multiple_results=False), platform="cpu")


@jax.custom_jvp
def solve(matrix: Square, right: Float[Array, "n *columns"]) -> Float[Array, "n *columns"]:
    """x with matrix @ x = right."""
    dtype = jnp.result_type(matrix, right)
    columns = right.reshape(len(matrix), -1).astype(dtype)
    return _SOLVE.bind(matrix.astype(dtype), columns).reshape(right.shape)


@solve.defjvp
@full_products
def _by_the_inverse(
    primals: tuple[Square, Array], tangents: tuple[Square, Array]
) -> tuple[Array, Array]:
    answer = solve(*primals)
    return answer, inverse(primals[0]) @ (tangents[1] - tangents[0] @ answer)


def inverse(matrix: Square) -> Square:
    return solve(matrix, jnp.eye(len(matrix), dtype=matrix.dtype))


def inverse_in_order(matrix: Square, width: int | None = None) -> tuple[Square, Scalar]:
    """The inverse with no exchange of rows, and the first pivot that is not positive, or the last.

    Where no entry off the diagonal is positive and every pivot is, only the diagonal suffers any
    cancellation. So even the smallest entries keep their digits, as they do not in LAPACK.
    Each step eliminates `width` unknowns.
    """
    size = len(matrix)
    if size == 1:
        return 1 / matrix, matrix[0, 0]
    if width is None:
        width = 1 if size < _BY_BLOCKS else -(-size // round(size**0.5 / 2))
    spare, eye = -size % width, jnp.eye(width, dtype=matrix.dtype)

    def eliminate(_: Array, carry: tuple[Square, Scalar]) -> tuple[Square, Scalar]:
        # The first rows and columns move to the end, so that the pivots are always in the corner.
        table, pivot = carry
        corner, later = inverse_in_order(table[:width, :width], 1)
        columns = jnp.concatenate([table[width:, :width], eye])
        rows = corner @ jnp.concatenate([table[:width, width:], -eye], axis=1)
        following = jnp.pad(table[width:, width:], (0, width)) - columns @ rows
        return following, jnp.where(pivot > 0, later, pivot)

    table = jnp.pad(matrix, (0, spare)) + jnp.diag(jnp.arange(size + spare) >= size)
    table, pivot = jax.lax.fori_loop(0, len(table) // width, eliminate, (table, eye[0, 0]))
    return table[:size, :size], pivot


def solver_in_order(
    matrix: Square, blocks: int | None = None
) -> tuple[Callable[[Float[Array, "n"]], Float[Array, "n"]], Scalar]:
    """As `inverse_in_order`, but it gives a function that multiplies by the inverse.

    That inverts only the pivots of an elimination in a few `blocks`: two fifths of the work.
    """
    blocks = blocks or (1 if len(matrix) < _BY_BLOCKS else 4)
    width = len(matrix) // blocks
    corner, pivot = inverse_in_order(matrix[:width, :width])
    if blocks == 1:
        return corner.__matmul__, pivot
    beside, below = corner @ matrix[:width, width:], matrix[width:, :width]
    others, later = solver_in_order(matrix[width:, width:] - below @ beside, blocks - 1)

    def multiply(vector: Float[Array, "n"]) -> Float[Array, "n"]:
        first = corner @ vector[:width]
        rest = others(vector[width:] - below @ first)
        return jnp.concatenate([first - beside @ rest, rest])

    return multiply, jnp.where(pivot > 0, later, pivot)


def solve_singular(
    matrix: Square, right: Float[Array, "n"], start: Float[Array, "n"], damping: Scalar | float
) -> Float[Array, "n"]:
    """x with matrix @ x = right, which keeps of `start` whatever the equations leave open.

    One product with the inverse of matrix + damping I would not do: the damping biases it, and
    its entries are as large as 1 / damping, so their rounding spoils the answer. Each further
    product, with what is left of the right side, removes most of both errors.
    """
    eye = jnp.eye(len(matrix), dtype=matrix.dtype)
    # It only steers the iteration, and its derivative would be mostly rounding.
    nearly = inverse(jax.lax.stop_gradient(matrix + damping * eye))
    return jax.lax.fori_loop(0, 12, lambda _, x: x + nearly @ (right - matrix @ x), start)
