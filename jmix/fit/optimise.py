"""Minimising a loss with optax's L-BFGS, as one JAX loop that can be batched."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float

from jmix.arrays import Scalar, choose

Free = Float[Array, "free"]

MOST_STEPS = 20_000
# The loss is a deviance, and the free numbers are scaled so that its curvature is about 1. A
# gradient below the first bound then leaves about a millionth of it to gain.
_CONVERGED, _POLISHED = 1e-3, 1e-6


class Minimum(NamedTuple):
    free: Free
    loss: Scalar
    converged: Array
    steps: Scalar


def minimise(
    loss: Callable[[Free], Scalar], start: Free, *, memory: int, most_steps: int = MOST_STEPS
) -> Minimum:
    """The lowest point found. The loss may be NaN or infinite where a point is not allowed."""

    @jax.jit
    def guarded(free: Free) -> Scalar:
        value = loss(free)
        return jnp.where(jnp.isnan(value), jnp.inf, value)

    value, gradient = jax.value_and_grad(guarded)(start)
    if not start.size:
        return Minimum(start, value, jnp.isfinite(value), jnp.zeros(()))
    search = optax.scale_by_zoom_linesearch(max_linesearch_steps=30, initial_guess_strategy="one")
    optimiser = optax.lbfgs(memory_size=memory, linesearch=search)

    def step(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        (free, value, gradient, state), stalled, steps = carry
        move, state_after = optimiser.update(
            gradient, state, free, value=value, grad=gradient, value_fn=guarded
        )
        found = [optax.tree.get(state_after, name) for name in ("value", "grad")]
        usable = (found[0] <= value + 1e-9) & jnp.all(jnp.isfinite(found[1]))
        # After a failed search, forget the curvature and try straight downhill.
        moved = choose(
            usable, (free + move, *found, state_after), (free, value, gradient, fresh(free))
        )
        return moved, jnp.where(usable & (found[0] < value - 1e-11), 0, stalled + 1), steps + 1

    def fresh(free: Free) -> Any:
        return jax.tree.map(lambda leaf: jnp.asarray(leaf, leaf.dtype), optimiser.init(free))

    def goes_on(carry: tuple[Any, ...]) -> Array:
        (_, value, gradient, _), stalled, steps = carry
        return (
            jnp.isfinite(value)
            & (jnp.max(jnp.abs(gradient)) > _POLISHED)
            & (stalled < 4)
            & (steps < most_steps)
        )

    zero = jnp.zeros(())
    (free, value, gradient, _), _, steps = jax.lax.while_loop(
        goes_on, step, ((start, value, gradient, fresh(start)), zero, zero)
    )
    return Minimum(
        free, value, jnp.isfinite(value) & (jnp.max(jnp.abs(gradient)) <= _CONVERGED), steps
    )
