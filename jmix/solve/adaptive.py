"""An adaptive solver for one member, cut into the parts that both ensemble loops drive."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from jmix.arrays import Flag, Scalar, choose
from jmix.solve.methods import Curve, Method
from jmix.solve.peak import first_peak, follow_peak, last_peak
from jmix.solve.problem import Outputs, Peak, Problem, Program, Settings, State
from jmix.solve.steps import SHORTEST_STEP, first_step, mean_square
from jmix.status import Status

_RUNNING = Status.NOT_COMPUTED.value


class Progress(NamedTuple):
    time: Scalar
    state: State
    memory: Any
    size: Scalar
    # The logarithm of the last accepted step's squared error, for the PI controller.
    last_error: Scalar
    steps: Int[Array, ""]
    status: Int[Array, ""]
    peak: Peak | None


class Step(NamedTuple):
    time: Scalar
    size: Scalar
    curve: Curve


def adaptive(method: Method, settings: Settings) -> Program:
    """The program that solves a Problem by this method."""
    start, step = (functools.partial(part, method, settings) for part in (_start, _step))
    return Program(functools.partial(_report, settings), start, step, _sample)


def _larger(a: Any, b: Any) -> Array:
    # One instruction, unlike jnp.maximum, which must also pass on a NaN in `a`.
    return jnp.where(a > b, a, b)


def _start(method: Method, settings: Settings, problem: Problem) -> Progress:
    time, state = jnp.zeros(()), problem.initial_state()
    size = first_step(state, problem.vector_field(time, state), settings)
    fault = problem.fault(time, state)
    status = jnp.where(fault != 0, fault, _RUNNING).astype(int)
    memory, peak = method.begin(problem, time, state), first_peak(problem, time, state)
    return Progress(time, state, memory, size, time, jnp.zeros((), int), status, peak)


def _step(
    method: Method, settings: Settings, problem: Problem, now: Progress
) -> tuple[Progress, Flag, Scalar, Step]:
    stops = problem.breaks()
    if settings.stiff:
        stops = jnp.concatenate([stops, jnp.array(settings.times)])
    limit = jnp.min(jnp.where(stops > now.time, stops, settings.until), initial=settings.until)
    arrives = now.size * 1.01 >= limit - now.time
    # A step that ends at a jump must see only what held before it, so it ends a hair short.
    short = limit * (1 - 4 * jnp.finfo(limit.dtype).eps) if stops.size else limit
    size = jnp.where(arrives, short - now.time, now.size)
    time = jnp.where(arrives, limit, now.time + size)
    state, error, memory, curve = method.attempt(problem, now.time, size, now.state, now.memory)

    def scale(old: Array, new: Array) -> Array:
        return settings.atol + settings.rtol * _larger(jnp.abs(old), jnp.abs(new))

    error = mean_square(error, jax.tree.map(scale, now.state, state))
    accepted = (error <= 1) & (now.status == _RUNNING)
    next_size, log_error = jax.lax.stop_gradient(_control(error, now.last_error, size))
    if stops.size:
        memory = jax.lax.cond(arrives, lambda: method.begin(problem, time, state), lambda: memory)
        # A step that was cut short says nothing about the size that suits the next one.
        next_size = jnp.where(arrives & accepted, _larger(next_size, now.size), next_size)

    fault = problem.fault(time, state)
    status = jnp.where(now.steps + 1 >= settings.max_steps, Status.STEP_LIMIT.value, _RUNNING)
    status = jnp.where(next_size >= SHORTEST_STEP * settings.until, status, Status.NON_FINITE.value)
    status = jnp.where(accepted & (time >= settings.until), Status.SUCCESS.value, status)
    status = jnp.where(accepted & (fault != 0), fault, status)
    status = jnp.where(now.status == _RUNNING, status, now.status)
    steps = now.steps + (now.status == _RUNNING)
    peak = follow_peak(problem, now.peak, now.time, size, curve)
    moved = Progress(time, state, memory, next_size, log_error, steps, status, peak)
    after = choose(accepted, moved, now._replace(size=next_size, steps=steps, status=status))
    return after, status != _RUNNING, jnp.where(accepted, time, -1), Step(now.time, size, curve)


def _control(error: Scalar, last_error: Scalar, size: Scalar) -> tuple[Scalar, Scalar]:
    """The next step size, by a PI controller on the squared error, and that error's logarithm."""
    # An error that is not a number counts as a huge one.
    log_error = jnp.log(jnp.where(error < 1e20, _larger(error, 1e-12), 1e20))
    factor = 0.9 * jnp.exp(-0.085 * log_error + 0.02 * last_error)
    return size * _larger(factor, 0.2), log_error


def _sample(problem: Problem, step: Step, time: Scalar) -> Outputs:
    return problem.sample(time, step.curve.at((time - step.time) / step.size))


def _report(settings: Settings, problem: Problem, end: Progress) -> Outputs:
    peak = last_peak(problem, end.peak, end.time, end.state, settings)
    return problem.report(end.time, end.state, peak) | {"status": end.status, "steps": end.steps}
