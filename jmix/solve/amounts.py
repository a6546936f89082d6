"""Judging a step so that small amounts keep their digits.

The usual rule allows an error of atol + rtol |y|, which leaves an amount below atol with no digits.
But a second wave grows from the trough before it, and I / (S + I) needs both however small they
are. So here atol never takes more than an amount's sixth digit (its fourth in float32). A purely
relative rule would fail in three places, and each has its exception:

- An amount that fills from 0 grows like a high power of time, or may hold only rounding error. It
  is allowed an error at the level of the state's rounding until one step has followed it well.
- No step is short enough to carry a tiny amount across a jump in the vector field. So the shortest
  steps are allowed an error of the size of a `grain`.
- A decay ends in underflow, and nothing grows back from 0. So a trickle keeps every amount just
  above it. One that sinks so far is `lost`: it is reported as 0, and if it grows back by itself the
  member gets a status.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, PyTree

from jmix.arrays import Flag, Scalar, larger, least_number, slack, smaller
from jmix.solve.problem import Problem, Settings, State
from jmix.solve.steps import shortest_step, squared_norm
from jmix.status import Status

# An amount that is multiplied by this in one step was filled from elsewhere.
_LEAP = 1e6
# A step follows an amount well if its error is below this part of the amount's change.
_FOLLOWED = 1e-4


class Flags(NamedTuple):
    """What is remembered of the amounts. `filling` and `lost` hold a flag for each."""

    largest_at_start: Scalar
    filling: PyTree[Array]
    lost: PyTree[Array]
    # Whether any of those flags is set.
    flagged: Flag


def _trickle(like: Array) -> float:
    precision = jnp.finfo(like.dtype)
    return float(precision.tiny) / float(precision.eps) ** 1.25


def _too_small(amount: Array, settings: Settings) -> Bool[Array, "..."]:
    """Whether the trickle could be more than a trace of the amount."""
    return jnp.abs(amount) < 100 * settings.until * _trickle(amount)


def _any(masks: PyTree[Array]) -> Flag:
    return functools.reduce(jnp.logical_or, map(jnp.any, jax.tree.leaves(masks)), jnp.array(False))


def trickle(state: State) -> State:
    """What is added to the state's rate of change. An amount that is 0 gets none."""
    return jax.tree.map(lambda y: jnp.where(y > 0, _trickle(y), jnp.zeros_like(y)), state)


def slope(problem: Problem, time: Scalar, state: State) -> State:
    """The problem's vector field, with the trickle."""
    return jax.tree.map(jnp.add, problem.vector_field(time, state), trickle(state))


def as_reported(state: State, settings: Settings) -> State:
    """The state with 0 for each amount that is too small to be known."""
    return jax.tree.map(
        lambda y: y - jax.lax.stop_gradient(jnp.where(_too_small(y, settings), y, 0)), state
    )


def first_flags(state: State) -> Flags:
    """The flags before any step."""
    state = jax.lax.stop_gradient(state)
    largest = functools.reduce(larger, (jnp.max(jnp.abs(y)) for y in jax.tree.leaves(state)))
    return _flags(
        jnp.where(largest > 0, largest, 1),
        jax.tree.map(lambda y: y == 0, state),
        jax.tree.map(lambda y: jnp.zeros(y.shape, bool), state),
    )


def _flags(largest_at_start: Scalar, filling: PyTree[Array], lost: PyTree[Array]) -> Flags:
    return Flags(largest_at_start, filling, lost, _any((filling, lost)))


def _grain(flags: Flags) -> Scalar:
    return slack(flags.largest_at_start) * flags.largest_at_start


def floors(flags: Flags, size: Scalar, settings: Settings) -> State:
    """The error that a step of this size may make in each amount, however small that is."""
    largest = flags.largest_at_start
    rounding = smaller(0.01 * float(jnp.finfo(largest.dtype).eps) * largest, settings.atol)
    # A step shrinks at most fivefold at a time, so none can pass this range by.
    shortest = size < 8 * shortest_step(settings, largest.dtype)
    least = jnp.where(shortest, _grain(flags), float(jnp.finfo(largest.dtype).tiny))
    return jax.tree.map(lambda filling: jnp.where(filling, rounding + least, least), flags.filling)


def tolerance(old: Array, new: Array, floor: Array, settings: Settings) -> Array:
    """The error allowed in amounts that go from `old` to `new`."""
    amount = larger(jnp.abs(old), jnp.abs(new))
    digits = 1e-4 if amount.dtype == jnp.float32 else 1e-6
    return settings.rtol * amount + smaller(digits * amount, settings.atol) + floor


def tolerances(old: State, new: State, floor: State, settings: Settings) -> State:
    """`tolerance` for a whole state."""
    return jax.tree.map(functools.partial(tolerance, settings=settings), old, new, floor)


def squared_error(error: State, allowed: State) -> Scalar:
    """A step is good enough if this is at most 1."""
    return squared_norm(jax.tree.map(jnp.divide, error, allowed))


def squared_tangent_error(
    error: State, old: State, new: State, allowed: State, floor: State, settings: Settings
) -> Scalar:
    """The same for derivatives, which may be 0 but for rounding.

    They get the whole of atol, unless their amounts are `allowed` less.
    """
    floor = jax.tree.map(lambda error, least: smaller(error, settings.atol) + least, allowed, floor)
    return squared_error(error, tolerances(old, new, floor, settings))


def is_uneventful(flags: Flags, state: State, settings: Settings) -> Flag:
    """Whether a step to this state surely leaves the flags as they are, and all amounts sound."""
    least = functools.reduce(smaller, map(least_number, jax.tree.leaves(state)))
    return ~flags.flagged & (least > 0) & ~_too_small(least, settings)


def next_flags(flags: Flags, old: State, new: State, error: State, settings: Settings) -> Flags:
    """The flags after a step that was accepted."""

    def filling(was: Array, old: Array, new: Array, error: Array) -> Array:
        followed = jnp.abs(error) < _FOLLOWED * jnp.abs(new - old)
        return (was & ~followed) | (new == 0) | ((old > 0) & (new < 0))

    def lost(was: Array, old: Array, new: Array) -> Array:
        sinks = _too_small(new, settings) & (jnp.abs(new) < jnp.abs(old))
        return (was | sinks) & (jnp.abs(new) <= _LEAP * jnp.abs(old))

    return _flags(
        flags.largest_at_start,
        jax.tree.map(filling, flags.filling, old, new, error),
        jax.tree.map(lost, flags.lost, old, new),
    )


def fault(problem: Problem, flags: Flags, time: Scalar, state: State) -> Int[Array, ""]:
    """The problem's own fault, or else that of an amount that cannot be trusted."""
    return first_fault(problem.fault(time, state), untrusted(problem, flags, state))


def first_fault(first: Int[Array, ""], second: Int[Array, ""]) -> Int[Array, ""]:
    return jnp.where(first != 0, first, second).astype(int)


def untrusted(problem: Problem, flags: Flags, state: State) -> Int[Array, ""]:
    """0, or the status for an amount that is negative or has grown back from being lost."""
    negative = _any([amount < -_grain(flags) for amount in problem.amounts(state)])
    risen = _any(
        jax.tree.map(lambda lost, y: lost & (jnp.abs(y) > _trickle(y) ** 0.5), flags.lost, state)
    )
    return jnp.where(
        negative, Status.NEGATIVE_AMOUNT.value, jnp.where(risen, Status.UNDERFLOW.value, 0)
    ).astype(int)
