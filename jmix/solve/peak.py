"""Following the peak of a signal from step to step, to the accuracy of the steps."""

import jax
import jax.numpy as jnp
import numpy as np

from jmix.arrays import Scalar, choose, ratio
from jmix.solve.methods import Curve
from jmix.solve.problem import Peak, Problem, Settings, State

# From a quintic's values and slopes at 0, 1/2 and 1 to its coefficients, highest power first.
_QUINTIC = np.linalg.inv(
    [
        [np.polyval(np.polyder(power, order), x) for power in np.eye(6)]
        for x in (0, 0.5, 1)
        for order in (0, 1)
    ]
).round(9)


def first_peak(problem: Problem, time: Scalar, state: State) -> Peak | None:
    """The peak before any step, or None when the problem asks for none."""
    value = problem.signal(time, state)
    return None if value is None else Peak(value, time)


def follow_peak(
    problem: Problem, peak: Peak | None, time: Scalar, size: Scalar, curve: Curve
) -> Peak | None:
    """The peak after one more step, which began at `time`."""
    if peak is None:
        return None

    def signal(fraction: float) -> tuple[Scalar, Scalar]:
        state, change = curve.tangent(fraction)
        return jax.jvp(problem.signal, (time + fraction * size, state), (size, change))

    start, end = signal(0.0), signal(1.0)

    def within() -> Peak:
        known = jnp.stack([*start, *signal(0.5), *end])
        value, fraction = _summit(jnp.sum(_QUINTIC.astype(known.dtype) * known, axis=1))
        return Peak(value, time + fraction * size)

    turns = (start[1] > 0) & (end[1] < 0)
    found = jax.lax.cond(turns, within, lambda: Peak(end[0], time + size))
    return choose(found.value > peak.value, found, peak)


def last_peak(
    problem: Problem, peak: Peak | None, time: Scalar, state: State, settings: Settings
) -> Peak | None:
    """The peak of the whole solution.

    A signal that rises to a plateau wavers there by about the tolerance. Its peak is put at the
    end, and not at whichever ripple happened to be highest.
    """
    if peak is None:
        return None
    value = problem.signal(time, state)
    assert value is not None
    plateau = (peak.time > 0) & (peak.value - value <= 10 * settings.rtol * jnp.abs(peak.value))
    return Peak(jnp.maximum(peak.value, value), jnp.where(plateau, time, peak.time))


def _summit(coefficients: jax.Array) -> tuple[Scalar, Scalar]:
    """The maximum, and its place, of a polynomial that rises at 0 and falls at 1."""

    def derivative(order: int, of: jax.Array, x: Scalar | float) -> Scalar:
        weights = np.polyder(np.ones(6), order).tolist()
        total = weights[0] * of[0]
        for index, weight in enumerate(weights[1:], 1):
            total = total * x + weight * of[index]
        return total

    fixed = jax.lax.stop_gradient(coefficients)
    x, reach = jnp.full((), 0.5, fixed.dtype), 0.25
    for _ in range(7):
        x, reach = jnp.where(derivative(1, fixed, x) > 0, x + reach, x - reach), reach / 2
    # Newton's steps finish the bisection, and the last one carries the derivative of the place.
    for of in (fixed, fixed, coefficients):
        move = ratio(derivative(1, of, x), derivative(2, fixed, x))
        x = x - jnp.clip(move, -2 * reach, 2 * reach)
    return derivative(0, coefficients, x), x
