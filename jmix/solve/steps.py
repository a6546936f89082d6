"""Rules on step sizes that both back ends follow."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp

from jmix.arrays import Scalar, greatest_number, larger
from jmix.solve.problem import Problem, Settings, State

_STEPS_WHEN_DRIVEN = 1000
_MOST_DILUTION = 16


def shortest_step(settings: Settings, dtype: Any) -> float:
    """A step shorter than this means that the solution has blown up."""
    return settings.until * float(jnp.finfo(dtype).eps) ** 0.9


def longest_step(problem: Problem, settings: Settings) -> float:
    """No error estimate sees what happens between a step's stages, such as a week of imports."""
    if settings.max_step is not None:
        return settings.max_step
    return settings.until / _STEPS_WHEN_DRIVEN if problem.is_driven() else math.inf


def _mean_square(values: State) -> Scalar:
    leaves = jax.tree.leaves(values)
    total = sum(jnp.sum(jnp.square(leaf)) for leaf in leaves)
    return jnp.asarray(total) * (1 / sum(leaf.size for leaf in leaves))


def squared_norm(values: State) -> Scalar:
    """The mean square, but such that many small values cannot hide a large one."""
    leaves, mean = jax.tree.leaves(values), _mean_square(values)
    if sum(leaf.size for leaf in leaves) <= _MOST_DILUTION:
        return mean
    worst = functools.reduce(larger, (greatest_number(jnp.square(leaf)) for leaf in leaves))
    return larger(worst * (1 / _MOST_DILUTION), mean)


def first_step(state: State, slope: State, settings: Settings) -> Scalar:
    """A step in which the state changes by a few percent. Finite, whatever the state."""
    state, slope = jax.lax.stop_gradient((state, slope))

    def length(values: State) -> Scalar:
        return _mean_square(
            jax.tree.map(lambda x, y: x / (settings.atol + settings.rtol * abs(y)), values, state)
        )

    size = 0.05 * jnp.sqrt(length(state) / length(slope))
    shortest = 1e-6 * settings.until
    return jnp.where(size > shortest, jnp.minimum(size, 0.01 * settings.until), shortest)
