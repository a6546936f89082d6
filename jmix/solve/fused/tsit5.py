"""An adaptive Runge-Kutta solver for one member, as the JAX functions that the kernel traces.

The method is Tsitouras's 5(4) pair, with diffrax's coefficients.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jmix.arrays import Flag, Scalar
from jmix.solve.fused.driver import Program
from jmix.solve.peak import first_peak, follow_peak, last_peak
from jmix.solve.problem import Outputs, Peak, Problem, Settings, State
from jmix.solve.steps import SHORTEST_STEP, first_step, mean_square
from jmix.status import Status

_TABLEAU = diffrax.Tsit5.tableau
_RUNNING = Status.NOT_COMPUTED.value


class Progress(NamedTuple):
    time: Scalar
    state: State
    slope: State
    size: Scalar
    # The logarithm of the last accepted step's squared error, for the PI controller.
    last_error: Scalar
    steps: Scalar
    status: Int[Array, ""]
    peak: Peak | None


class Step(NamedTuple):
    time: Scalar
    size: Scalar
    state: State
    stages: Sequence[State]

    def combine(self, weights: Sequence[Any]) -> State:
        """size times the weighted sum of the stages."""

        def total(*stages: Array) -> Array:
            terms = [weight * stage for weight, stage in zip(weights, stages, strict=True)]
            return self.size * sum(terms[1:], terms[0])

        return jax.tree.map(total, *self.stages[: len(weights)])

    def advance(self, weights: Sequence[Any]) -> State:
        return jax.tree.map(jnp.add, self.state, self.combine(weights))


def _dense_weights(fraction: Scalar) -> Float[Array, "7"]:
    """The weights of the stages that give the state part of the way through a step."""
    kind = diffrax.Tsit5.interpolation_cls
    return kind(t0=0.0, t1=1.0, y0=jnp.zeros(7), y1=None, k=jnp.eye(7)).evaluate(fraction)


def _choose(test: Flag, yes: Any, no: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(test, a, b), yes, no)


def _larger(a: Any, b: Any) -> Array:
    # One instruction, unlike jnp.maximum, which must also pass on a NaN in `a`.
    return jnp.where(a > b, a, b)


def _start(settings: Settings, problem: Problem) -> Progress:
    time = jnp.zeros(())
    state = problem.initial_state()
    slope = problem.vector_field(time, state)
    size = first_step(state, slope, settings)
    fault = problem.fault(time, state)
    status = jnp.where(fault != 0, fault, _RUNNING)
    peak = first_peak(problem, time, state)
    return Progress(time, state, slope, size, time, time, status, peak)


def _step(
    settings: Settings, problem: Problem, now: Progress
) -> tuple[Progress, Flag, Scalar, Step]:
    breaks = problem.breaks()
    limit = jnp.min(jnp.where(breaks > now.time, breaks, settings.until), initial=settings.until)
    arrives = now.size * 1.01 >= limit - now.time
    size = jnp.where(arrives, limit - now.time, now.size)
    time = jnp.where(arrives, limit, now.time + size)

    stages = [now.slope]
    step = Step(now.time, size, now.state, stages)
    for weights, fraction in zip(_TABLEAU.a_lower, _TABLEAU.c, strict=True):
        state, stage_time = step.advance(weights), now.time + fraction * size
        if breaks.size:
            # A step that ends at a jump must see only what held before it.
            stage_time = jnp.minimum(stage_time, limit * (1 - 2**-52))
        stages.append(problem.vector_field(stage_time, state))

    def scale(old: Array, new: Array) -> Array:
        return settings.atol + settings.rtol * _larger(jnp.abs(old), jnp.abs(new))

    error = mean_square(step.combine(_TABLEAU.b_error), jax.tree.map(scale, now.state, state))
    accepted = (error <= 1) & (now.status == _RUNNING)
    next_size, log_error = jax.lax.stop_gradient(_control(error, now.last_error, size))

    slope = stages[-1]
    if breaks.size:
        slope = jax.lax.cond(arrives, lambda: problem.vector_field(time, state), lambda: slope)
        # A step cut short by a jump says nothing about the size that suits the next one.
        next_size = jnp.where(arrives & accepted, _larger(next_size, now.size), next_size)

    def path(fraction: float) -> tuple[State, State]:
        if fraction in (0, 1):
            at, stage = (state, stages[-1]) if fraction else (now.state, stages[0])
            return at, jax.tree.map(lambda k: size * k, stage)
        weights, slopes = jax.jvp(_dense_weights, (fraction,), (1.0,))
        return step.advance(list(weights)), step.combine(list(slopes))

    status = jnp.select(
        [
            now.status != _RUNNING,
            accepted & (problem.fault(time, state) != 0),
            accepted & (time >= settings.until),
            ~(next_size >= SHORTEST_STEP * settings.until),
            now.steps + 1 >= settings.max_steps,
        ],
        [
            now.status,
            problem.fault(time, state),
            Status.SUCCESS.value,
            Status.NON_FINITE.value,
            Status.STEP_LIMIT.value,
        ],
        _RUNNING,
    )
    peak = follow_peak(problem, now.peak, now.time, size, path)
    moved = Progress(time, state, slope, next_size, log_error, now.steps + 1, status, peak)
    kept = now._replace(size=next_size, steps=moved.steps, status=status)
    after = _choose(accepted, moved, kept)
    return after, status != _RUNNING, jnp.where(accepted, time, -1), step


def _control(error: Scalar, last_error: Scalar, size: Scalar) -> tuple[Scalar, Scalar]:
    """The next step size, by a PI controller on the squared error, and that error's logarithm."""
    # An error that is not a number counts as a huge one.
    log_error = jnp.log(jnp.where(error < 1e20, _larger(error, 1e-12), 1e20))
    factor = 0.9 * jnp.exp(-0.085 * log_error + 0.02 * last_error)
    return size * _larger(factor, 0.2), log_error


def _sample(problem: Problem, step: Step, time: Scalar) -> Outputs:
    weights = _dense_weights((time - step.time) / step.size)
    return problem.sample(time, step.advance(list(weights)))


def _report(settings: Settings, problem: Problem, end: Progress) -> Outputs:
    peak = last_peak(problem, end.peak, end.time, end.state, settings)
    return problem.report(end.time, end.state, peak) | {"status": end.status}


def tsit5(settings: Settings) -> Program:
    """The program that solves a Problem with these settings."""
    report, start, step = (functools.partial(part, settings) for part in (_report, _start, _step))
    return Program(report, start, step, _sample)
