"""Rules on step sizes that both back ends follow."""

from typing import Any

import jax
import jax.numpy as jnp

from jmix.arrays import Scalar
from jmix.solve.problem import Settings, State


def shortest_step(settings: Settings, dtype: Any) -> float:
    """A step shorter than this means that the solution has blown up."""
    return settings.until * float(jnp.finfo(dtype).eps) ** 0.9


def mean_square(values: State, scales: State) -> Scalar:
    """The mean of (value / scale)^2 over the whole state."""
    pairs = zip(jax.tree.leaves(values), jax.tree.leaves(scales), strict=True)
    count = sum(leaf.size for leaf in jax.tree.leaves(values))
    return jnp.asarray(sum(jnp.sum(jnp.square(value / scale)) for value, scale in pairs)) * (
        1 / count
    )


def first_step(state: State, slope: State, settings: Settings) -> Scalar:
    """A step in which the state changes by a few percent. Finite, whatever the state."""
    state, slope = jax.lax.stop_gradient((state, slope))
    scales = jax.tree.map(lambda y: settings.atol + settings.rtol * jnp.abs(y), state)
    size = 0.05 * jnp.sqrt(mean_square(state, scales) / mean_square(slope, scales))
    shortest = 1e-6 * settings.until
    return jnp.where(size > shortest, jnp.minimum(size, 0.01 * settings.until), shortest)
