"""What signals show at single instants: at the start, after a jump, or after a whole step."""

import jax.numpy as jnp

from jmix.arrays import Scalar, choose
from jmix.solve.problem import NEVER, Evolution, Marks, Peak, Rise, Signals, State


def first_marks(problem: Evolution, time: Scalar, state: State) -> Marks | None:
    """The marks before any step, or None when the problem has no signals."""
    if (signals := problem.signal(time, state)) is None:
        return None
    peaking, rising = signals
    return Marks(
        None if peaking is None else Peak(peaking, jnp.zeros_like(peaking) + time),
        None if rising is None else Rise(rising, jnp.full_like(rising, NEVER)),
    )


def reached(marks: Marks, time: Scalar, signals: Signals) -> Marks:
    """The marks once the signals have jumped to these values."""
    (peak, rise), (peaking, rising) = marks, signals
    if peak and peaking is not None:
        peak = higher(peak, Peak(peaking, time))
    if rise and rising is not None:
        found = jnp.where((rise.value <= 0) & (rising > 0), time, NEVER)
        found = jnp.where(jnp.isnan(rising), jnp.nan, found)
        rise = Rise(rising, jnp.where(rise.time < 0, found, rise.time))
    return Marks(peak, rise)


def higher(peak: Peak, found: Peak) -> Peak:
    """The higher of the two. A signal that is constant but for rounding peaks at time 0."""
    rounding = float(jnp.finfo(peak.value.dtype).eps) ** 0.8 * jnp.abs(found.value)
    gain = found.value - peak.value
    better = (gain > 0) & ((peak.time > 0) | (gain >= rounding))
    return choose(better | jnp.isnan(found.value), found, peak)
