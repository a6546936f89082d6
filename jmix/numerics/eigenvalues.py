"""The leading eigenvalue of a matrix with no negative entry off its diagonal, with a proof.

Powers of such a matrix A can stand still without having converged, as between two sexes or round
a ring, and they crawl where groups hardly mix. So the eigenvalue is squeezed between two bounds,
and is NaN unless they meet. Two facts give the bounds:

- For any positive v, it lies between the least and the greatest of (A v)_i / v_i (Collatz and
  Wielandt). These meet at the eigenvector, unless the population is split.
- It is below s exactly when eliminating sI - A, with no exchange of rows, meets only positive
  pivots. This holds for split populations and for repeated eigenvalues too.

A few products with A settle well-mixed populations. For the rest, each round inverts sI - A for an
s just under the upper bound. Either a pivot fails and the bounds have met, or the inverse has no
negative entry and products with it sharpen v, however small the gap to the next eigenvalue (Noda).
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jmix.arrays import (
    Flag,
    Scalar,
    choose,
    full_products,
    greatest_number,
    larger,
    least_number,
    nan_unless,
    slack,
)
from jmix.numerics.linear import Square, inverse, inverse_in_order, solver_in_order

Vector = Float[Array, "n"]
Product = Callable[[Vector], Vector]

# From this size, a few dozen products with a vector cost less than a few inverses.
_LARGE = 12
# Noda's rounds crawl at a defective eigenvalue. After so many, halving takes over.
_QUICK_ROUNDS, _MOST_ROUNDS = 8, 250


class _Bounds(NamedTuple):
    low: Scalar
    high: Scalar
    # The best positive vector so far, and the eigenvalue that it suggests.
    vector: Vector
    guess: Scalar
    turns: Scalar


def _eye(matrix: Square) -> Square:
    return jnp.eye(len(matrix), dtype=matrix.dtype)


def _lifted(matrix: Square) -> tuple[Square, Scalar]:
    """A + cI, with the least c that leaves no negative entry but for rounding, and c."""
    lift = -jnp.minimum(jnp.min(jnp.diagonal(matrix)), 0)
    return larger(0, matrix + _eye(matrix) * lift), lift


def _sharpened(matrix: Square, bounds: _Bounds, step: Product, products: int) -> _Bounds:
    """The bounds after so many products of their vector with `step`."""
    least = jnp.finfo(matrix.dtype).tiny ** 0.5

    def multiply(_: Array, vector: Vector) -> Vector:
        image = step(vector + least)
        return image * (1 / jnp.sum(image))

    vector = jax.lax.fori_loop(0, products, multiply, bounds.vector)
    usable = jnp.all(vector >= 0)
    vector = jnp.where(usable, jnp.maximum(vector, least**1.5), bounds.vector)
    image = matrix @ vector
    growth = image / vector
    low, high = jnp.maximum(bounds.low, growth.min()), jnp.minimum(bounds.high, growth.max())
    return _Bounds(low, high, vector, jnp.sum(image) / jnp.sum(vector), bounds.turns + 1)


def _without_dead_ends(matrix: Square) -> Square:
    """The matrix less the links that lead to no cycle, which change no eigenvalue."""
    links = matrix * (1 - _eye(matrix))

    def prune(carry: tuple[Vector, Flag]) -> tuple[Vector, Flag]:
        alive = jnp.sign(links @ carry[0])
        return alive, jnp.sum(alive) < jnp.sum(carry[0])

    everyone = jnp.ones(len(matrix), matrix.dtype)
    alive, _ = jax.lax.while_loop(lambda carry: carry[1], prune, (everyone, jnp.array(True)))
    return matrix * larger(alive, _eye(matrix))


@jax.jit
def _spectral_radius(matrix: Square) -> Scalar:
    """That of a matrix with no negative entry."""
    matrix = _without_dead_ends(matrix)
    size, eps = len(matrix), jnp.finfo(matrix.dtype).eps
    diagonal, norm = jnp.max(jnp.diagonal(matrix)), jnp.max(jnp.sum(matrix, axis=1))

    def tolerance(value: Scalar) -> Scalar:
        return (32 + size / 8) * eps * value

    def apart(bounds: _Bounds) -> Flag:
        return bounds.high - bounds.low > tolerance(bounds.high)

    def invert(bounds: _Bounds) -> _Bounds:
        low, high, turns = bounds.low, bounds.high, bounds.turns
        trial = jnp.where(turns < _QUICK_ROUNDS, high - tolerance(high) / 2, (low + high) / 2)
        resolvent, pivot = solver_in_order(trial * _eye(matrix) - matrix)
        bounds = bounds._replace(
            low=jnp.where(pivot <= 0, trial, low), high=jnp.where(pivot > 0, trial, high)
        )
        sharper = sharpened(bounds, resolvent, 6 + size // 8, 1 + size // 48, 100)
        return choose(pivot > 0, sharper, bounds._replace(turns=turns + 1))

    def sharpened(bounds: _Bounds, step: Product, few: int, least: int, pace: int) -> _Bounds:
        """Products go on while they cost less than an inverse, which is worth about n of them.

        Eight must narrow the gap by exp(pace / n), once `least` such turns have found the pace.
        """
        if size < _LARGE:
            return _sharpened(matrix, bounds, step, few)

        def multiply(carry: tuple[_Bounds, Scalar]) -> tuple[_Bounds, Scalar]:
            return _sharpened(matrix, carry[0], step, 8), carry[0].high - carry[0].low

        def is_worth_it(carry: tuple[_Bounds, Scalar]) -> Flag:
            now, last_gap = carry
            closing = (now.high - now.low) * math.exp(pace / size) < last_gap
            return apart(now) & (closing | (now.turns < bounds.turns + least))

        last, _ = jax.lax.while_loop(is_worth_it, multiply, (bounds, norm))
        return last._replace(turns=bounds.turns + 1)

    zero = jnp.zeros_like(norm)
    bounds = _Bounds(diagonal, norm, jnp.ones(size, matrix.dtype), norm, zero)
    bounds = sharpened(bounds, matrix.__matmul__, 4, 3, 200)
    bounds = jax.lax.while_loop(
        lambda bounds: apart(bounds) & (bounds.turns < _MOST_ROUNDS),
        invert,
        bounds._replace(turns=zero),
    )
    radius = jnp.clip(bounds.guess, bounds.low, bounds.high)
    radius = jnp.where(bounds.high - diagonal <= tolerance(diagonal), diagonal, radius)
    return jnp.where(apart(bounds) | ~jnp.isfinite(norm), jnp.nan, radius)


@jax.custom_jvp
def leading_eigenvalue(matrix: Square) -> Scalar:
    """The eigenvalue with the largest real part: for a non-negative matrix, its spectral radius.

    It is NaN if it cannot be proved, as where an entry off the diagonal is negative. Derivatives
    of every order are exact. Where the eigenvalue is repeated they are those of the copies' mean,
    as for `jnp.max`: right along any direction in which a derivative exists.

    >>> print(f"{leading_eigenvalue(jnp.array([[0.0, 1.0], [4.0, 0.0]])):.4f}")
    2.0000
    """
    lifted, lift = _lifted(matrix)
    # The radius is NaN if any entry is.
    lowest, highest = least_number(matrix + _eye(matrix) * lift), greatest_number(lifted)
    value = nan_unless(lowest >= -slack(matrix) * highest, _spectral_radius(lifted) - lift)
    return jnp.where(jnp.any(matrix == jnp.inf), jnp.inf, value)


@leading_eigenvalue.defjvp
@full_products
def _by_the_projector(primals: tuple[Square], tangents: tuple[Square]) -> tuple[Scalar, Scalar]:
    value = leading_eigenvalue(*primals)
    projector = _projector(*primals, value)
    return value, jnp.sum(tangents[0] * (projector.T / jnp.sum(jnp.diagonal(projector))))


def leading_projector(matrix: Square) -> tuple[Square, Flag]:
    """v u^T / (u . v) for the leading right and left eigenvectors, and whether they are unique.

    Where the eigenvalue is repeated, it is the mean over the eigenvectors, or NaN if there are too
    few of them.
    """
    projector = _projector(matrix, leading_eigenvalue(matrix))
    copies = jnp.sum(jnp.diagonal(projector))
    return projector / copies, copies < 1.5


@jax.custom_jvp
@jax.jit
def _projector(matrix: Square, value: Scalar) -> Square:
    """The projector on the eigenvectors of the leading eigenvalue `value`.

    It is the limit of the powers of (sI - A)^-1 for s just above that, and is proved by P P = P.
    """
    precision = jnp.finfo(matrix.dtype)
    lifted, lift = _lifted(matrix)
    above = precision.eps**0.5 * jnp.where(value + lift > 0, value + lift, 1)
    resolvent, _ = inverse_in_order(_eye(matrix) * (value + lift + above) - lifted)

    def square(
        carry: tuple[Square, Square, Scalar, Scalar],
    ) -> tuple[Square, Square, Scalar, Scalar]:
        power, early, _, turns = carry
        power = power @ power
        # 1 - trace measures what was left of the other eigenvalues before this squaring.
        trace = jnp.sum(jnp.diagonal(power))
        power = power * (1 / trace)
        return power, jnp.where(turns < 2, power, early), 1 - trace, turns + 1

    def unsettled(left: Scalar) -> Flag:
        return jnp.abs(left) > precision.eps**0.5

    start, one = resolvent * (1 / jnp.sum(jnp.diagonal(resolvent))), jnp.ones_like(value)
    power, early, left, _ = jax.lax.while_loop(
        lambda carry: unsettled(carry[2]) & (carry[3] < precision.nmant // 3),
        square,
        (start, start, one, 0 * one),
    )
    # Later powers would weigh the copies of a repeated eigenvalue by their rounding errors.
    mean = jnp.where(unsettled(left), early, power)
    projector = mean * (1 / jnp.sum(mean * mean.T))
    residual = jnp.max(jnp.abs(projector @ projector - projector))
    return nan_unless(residual <= precision.eps**0.25 * jnp.max(projector), projector)


@_projector.defjvp
@full_products
def _turning(
    primals: tuple[Square, Scalar], tangents: tuple[Square, Scalar]
) -> tuple[Square, Square]:
    projector = _projector(*primals)
    return projector, projector_change(*primals, projector, tangents[0])


def projector_change(matrix: Square, value: Scalar, projector: Square, change: Square) -> Square:
    """How an eigenvalue's projector P moves with the matrix: S dA P + P dA S (Kato).

    S inverts value I - A on the other eigenvectors, and is 0 on this eigenvalue's.
    """
    size = jax.lax.stop_gradient(jnp.abs(value) + jnp.max(jnp.abs(jnp.diagonal(matrix))))
    size = jnp.where(size > 0, size, 1)
    others = inverse(value * _eye(matrix) - matrix + size * projector) - projector / size
    return others @ change @ projector + projector @ change @ others
