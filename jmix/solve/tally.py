"""Running totals whose differences keep their digits.

A week's cases are the difference of two totals. After a million cases a total cannot register less
than a ten-billionth of one, so late counts come out as 0 or as noise. A `Tally` holds the total in
two parts. The solver adds to the small one, and before each step all of it that the large one can
hold exactly is carried over. The differences of the two parts then add up to the count, with twice
the digits, and no solver has to know which times are saved.
"""

from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jmix.arrays import slack
from jmix.solve.problem import State


class Tally(NamedTuple):
    """A total, as part of a state. Its rate of change is `Tally(0, rate)`."""

    large: Float[Array, "..."]
    small: Float[Array, "..."]


def _each(change: Callable[[Tally], Tally], state: State) -> State:
    def is_tally(part: State) -> bool:
        return isinstance(part, Tally)

    return jax.tree.map(lambda x: change(x) if is_tally(x) else x, state, is_leaf=is_tally)


def carried(state: State) -> State:
    """The same state, with only rounding error left in each small part (Knuth's exact sum)."""

    def carry(tally: Tally) -> Tally:
        total = tally.large + tally.small
        taken = total - tally.large
        return Tally(total, (tally.large - (total - taken)) + (tally.small - taken))

    return _each(carry, state)


def unjudged(error: State) -> State:
    """A step's error without the tallies'. The state holds each total plainly too, to be judged."""
    return _each(lambda tally: Tally(*map(jnp.zeros_like, tally)), error)


def counts(saved: Tally, axis: int, xp: ModuleType, *, signed: bool) -> Float[Array, "..."]:
    """What was added up to each time along `axis` since the one before, or since time 0."""
    large, small = (xp.diff(part, axis=axis, prepend=xp.zeros((), part.dtype)) for part in saved)
    count = large + small
    noise = slack(count) * (abs(saved.small) + abs(saved.small - small))
    spurious = xp.where((abs(count) if signed else count) < noise, count, 0)
    return count - (jax.lax.stop_gradient(spurious) if xp is jnp else spurious)
