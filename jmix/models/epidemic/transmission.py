"""The transmission that gives a model the R0 that was asked of it.

Where R0 is a power of transmission, one eigenvalue gives the answer. Elsewhere it is a root. The
search for that climbs from small values until it passes the target, and does not start from a huge
one: a user's formula, such as 1 - (1 - beta)^n, may mean nothing above 1. Where the climb meets
such a value, it halves its stride.
"""

from typing import TYPE_CHECKING, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from jmix.arrays import Flag, Scalar, choose, nan_unless
from jmix.models.base import State
from jmix.numerics.eigenvalues import leading_eigenvalue
from jmix.numerics.roots import root_between
from jmix.parameters import Tree
from jmix.status import Status

if TYPE_CHECKING:
    from jmix.models.epidemic.base import Epidemic

# The search climbs by this factor, and so meets 1 exactly.
_STRIDE = 16.0
_FIRST, _LAST = _STRIDE**-4, _STRIDE**10
_MOST_TURNS = 50


class Solved(NamedTuple):
    """The outcome of a search for transmission."""

    # NaN unless the status is 0.
    transmission: Scalar
    status: Int[Array, ""]
    # R0 at the highest transmission that was tried, which tells why a search failed.
    reached: Scalar
    disease_free: State


def solve_transmission(model: "Epidemic") -> Solved:
    """The one value for all of a model's `unknowns` that gives its `r0`, before interventions."""
    model = jax.tree.map(lambda x: x.astype(float) if eqx.is_inexact_array(x) else x, model)
    model = eqx.tree_at(lambda own: own.interventions, model, ()).wholly_susceptible()
    trial, target = model.with_transmission(), jnp.asarray(model.r0)
    rest = trial.disease_free_state()

    if (power := model.r0_power()) is not None:
        reached = _r0(model, rest, jnp.ones_like(target))
        found = target / reached if power == 1 else (target / reached) ** (1 / power)
    else:
        below, above, reached = _bracket(*_without_derivatives((model, rest)))
        scale = jax.lax.stop_gradient(jnp.where(target > 0, target, 1))
        found = root_between(lambda x: (_r0(model, rest, x) - target) / scale, below, above)

    met = jnp.isfinite(found) & jnp.isfinite(reached)
    status = jnp.where(met, 0, Status.R0_OUT_OF_REACH.value)
    for fault in (trial.fault_without_infection(rest), trial.fault(0.0, trial.initial_state())):
        status = jnp.where(fault != 0, fault, status)
    return Solved(nan_unless(status == 0, found), status, reached, rest)


def _r0(model: "Epidemic", rest: State, transmission: Scalar) -> Scalar:
    return leading_eigenvalue(model.with_transmission(transmission).next_generation(rest))


def _without_derivatives(tree: Tree) -> Tree:
    return jax.tree.map(lambda x: jax.lax.stop_gradient(x) if eqx.is_array(x) else x, tree)


class _Climb(NamedTuple):
    below: Scalar
    above: Scalar
    # R0 at `above`.
    reached: Scalar
    # The least transmission at which R0 was not a number.
    ceiling: Scalar
    turns: Scalar


def _bracket(model: "Epidemic", rest: State) -> tuple[Scalar, Scalar, Scalar]:
    """The last transmission that falls short of `r0`, the next that was tried, and its R0."""
    low, high = model.transmission_range()
    high, target = min(high, _LAST), jnp.asarray(model.r0)

    def short(at: _Climb) -> Flag:
        return ~(at.reached >= target) & (at.above < high) & (at.turns < _MOST_TURNS)

    def climb(at: _Climb) -> _Climb:
        trial = jnp.clip(_STRIDE * at.above, _FIRST, high)
        trial = jnp.minimum(trial, (at.above + at.ceiling) / 2)
        reached, turns = _r0(model, rest, trial), at.turns + 1
        too_far = at._replace(ceiling=trial, turns=turns)
        return choose(
            jnp.isnan(reached), too_far, _Climb(at.above, trial, reached, at.ceiling, turns)
        )

    zero = jnp.zeros_like(target)
    start = _Climb(zero + low, zero + low, zero + jnp.nan, zero + jnp.inf, zero)
    return jax.lax.while_loop(short, climb, start)[:3]


def why_unsolved(status: int, reached: float, target: float, unknowns: tuple[str, ...]) -> str:
    """The message for an R0 that no transmission gives."""
    names = " and ".join(unknowns)
    instead = f"Give {names} in place of r0."
    if status != Status.R0_OUT_OF_REACH:
        return (
            "r0: this model has no R0 to aim at, since it has no valid resting state without "
            f"infection, as with recruitment but no removal. {instead}"
        )
    if reached == 0:
        return (
            f"r0: this model has no R0 to aim at, since it reads 0 at any {names}. That happens "
            "when no one is left to infect in the disease-free state, as under a steady flow of "
            f"vaccination, or when no one has contacts at time 0. {instead}"
        )
    if not reached < float("inf"):
        return (
            "r0: this model has no R0 to aim at, since it is not finite, as when the infected "
            f"neither recover nor leave. {instead}"
        )
    if reached < target:
        return (
            f"r0: no {names} can give {target:g}, since R0 rises no higher than {reached:.4g}. "
            "Give a lower r0, or more contacts."
        )
    return f"r0: no {names} can give as little as {target:g}. Give a higher r0."
