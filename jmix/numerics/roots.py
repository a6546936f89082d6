"""Roots and resting states. Each is NaN when not found, and has exact first derivatives."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jax.lax import stop_gradient
from jaxtyping import Array, Float, PyTree

from jmix.arrays import Scalar, choose, ratio
from jmix.numerics.linear import inverse, solve

Vector = Float[Array, "n"]


def frozen(function: Callable[..., Any], *example: Any) -> Callable[..., Any]:
    """The function with no derivative reaching what it closes over, so that a search may loop."""
    jaxpr, shapes = jax.make_jaxpr(function, return_shape=True)(*example)
    constants = stop_gradient(list(jaxpr.consts))

    def evaluate(*args: Any) -> Any:
        results = jax.core.eval_jaxpr(jaxpr.jaxpr, constants, *args)
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return evaluate


@jax.custom_jvp
def _with_tangent(value: Array, carrier: Array) -> Array:
    """The value, with the carrier's derivative. Without derivatives the carrier is dead code."""
    return value


_with_tangent.defjvp(lambda primals, tangents: (_with_tangent(*primals), tangents[1]))


def root_between(function: Callable[[Scalar], Scalar], low: Scalar, high: Scalar) -> Scalar:
    """Where a continuous function changes sign, by the Illinois method."""
    low, high = stop_gradient((low, high))
    fixed, eps = frozen(function, low), jnp.finfo(low.dtype).eps

    def goes_on(carry: tuple[Scalar, ...]) -> Array:
        a, b, at_a, at_b, turns = carry
        wide = jnp.abs(a - b) > 8 * eps * jnp.abs(b) + eps**2 * jnp.abs(high - low)
        return (turns < 2) | ((at_a * at_b < 0) & wide & (turns < 300))

    def narrow(carry: tuple[Scalar, ...]) -> tuple[Scalar, ...]:
        a, b, at_a, at_b, turns = carry
        # Every third step halves the interval, which bounds the work for any function.
        secant = jnp.isfinite(at_a - at_b) & (turns - 3 * jnp.floor(turns / 3) < 2)
        x = b + (a - b) * jnp.where(secant, at_b / (at_b - at_a), 0.5)
        # The first two turns look at the ends, so that the function is compiled only once.
        x = jnp.where(turns < 2, jnp.where(turns == 0, low, high), x)
        at_x = fixed(x)
        a, at_a = choose((turns < 2) | (at_x * at_b < 0), (b, at_b), (a, at_a / 2))
        return a, x, at_a, at_x, turns + 1

    start: tuple[Scalar, ...] = (low, high, low, high, 0 * low)
    a, b, at_a, at_b, _ = jax.lax.while_loop(goes_on, narrow, start)
    root = jnp.where(at_a == 0, a, b)
    slope = jax.jvp(fixed, (root,), (jnp.ones_like(root),))[1]
    found = (at_a == 0) | (at_a * at_b <= 0)
    return jnp.where(found, _with_tangent(root, -ratio(function(root), slope)), jnp.nan)


def resting_state(
    slope: Callable[[PyTree], PyTree], start: PyTree, *, boldness: float = 1.0
) -> PyTree:
    """The state of non-negative amounts at which a flow from `start` comes to rest.

    It takes implicit Euler steps that grow until they are Newton's, and so keeps whatever the flow
    conserves. Each amount is judged against its own size, so one case among a million people is
    not rest. No amount may pass below 0, so a state that some small amount would grow away from
    is not reached. `boldness` is the first step, in units of the fastest time scale.
    """
    first, unravel = ravel_pytree(start)

    def flow(amounts: Vector) -> Vector:
        return ravel_pytree(slope(unravel(amounts)))[0]

    origin = stop_gradient(first)
    fixed, eye = frozen(flow, origin), jnp.eye(len(origin), dtype=origin.dtype)
    eps = float(jnp.finfo(origin.dtype).eps)
    # Amounts are kept above the rounding of the largest, so that they can always grow again.
    floor = eps**0.85 * jnp.sum(origin)
    # Rounding moves a conserved total by eps times the step times the fastest rate.
    longest, tolerance = eps**-0.4, 10 * eps**0.6

    def linearised(amounts: Vector) -> tuple[Float[Array, "n n"], Scalar]:
        jacobian = jax.jacfwd(fixed)(amounts)
        fastest = jnp.max(jnp.abs(jacobian * eye))
        return jacobian, jnp.where(fastest > 0, fastest, 1)

    def advance(
        carry: tuple[Vector, Scalar, Array, Scalar],
    ) -> tuple[Vector, Scalar, Array, Scalar]:
        amounts, step, _, turns = carry
        jacobian, fastest = linearised(amounts)
        relative = jacobian * amounts / amounts[:, None]
        growth = fixed(amounts) / amounts
        change = solve(eye * (fastest / step) - relative, growth)
        fading = (amounts <= floor) & (growth <= 0)
        allowed = jnp.all(((change > -1) | fading) & ((change < 4) | (amounts < 100 * floor)))
        moved = jnp.maximum(amounts * (1 + change), floor)
        still = jnp.all(jnp.abs(moved - amounts) <= tolerance * amounts + 0.1 * floor)
        following = jnp.where(
            allowed, jnp.minimum(step * jnp.where(still, 1e3, 2.5), longest), step / 4
        )
        return (
            jnp.where(allowed, moved, amounts),
            following,
            allowed & still & (step >= longest),
            turns + 1,
        )

    zero = jnp.zeros((), origin.dtype)
    found, _, settled, _ = jax.lax.while_loop(
        lambda carry: ~carry[2] & (carry[3] < 500),
        advance,
        (jnp.maximum(origin, floor), zero + min(boldness, longest), zero > 0, zero),
    )
    # The same steps, repeated at the answer, forget all of the start but what the flow conserves.
    jacobian, fastest = linearised(found)
    newton = inverse(eye * (fastest / longest) - jacobian)
    carrier = _with_tangent(found, first)
    for _ in range(3):
        carrier = _with_tangent(found, carrier + newton @ flow(carrier))
    found = _with_tangent(jnp.where(found < 100 * floor, 0, found), carrier)
    return unravel(jnp.where(settled, found, jnp.nan))
