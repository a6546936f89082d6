"""Solving a problem that moves in whole steps."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from jmix.arrays import Flag, Scalar, choose
from jmix.solve.marks import first_marks, reached
from jmix.solve.problem import Iteration, Marks, Outputs, Program, Settings, State
from jmix.solve.tangents import Tangents, push, with_slopes
from jmix.status import Status

_RUNNING = Status.NOT_COMPUTED.value


class Progress(NamedTuple):
    time: Scalar
    state: State
    marks: Marks | None
    # Of the state and the marks.
    tangents: Tangents
    status: Int[Array, ""]


def iterated(settings: Settings) -> Program:
    """The program that solves an Iteration. Between steps, a state stays as it was."""
    return Program(_report, _start, functools.partial(_step, settings), _sample)


def _start(problem: Iteration) -> Progress:
    time = jnp.zeros(())

    def begin(own: Iteration, _: None) -> tuple[State, Marks | None]:
        state = own.initial_state()
        return state, first_marks(own, time, state)

    (state, marks), tangents = push(begin, problem, None, None)
    fault = problem.fault(time, state)
    return Progress(
        time, state, marks, tangents, jnp.where(fault != 0, fault, _RUNNING).astype(int)
    )


def _step(
    settings: Settings, problem: Iteration, now: Progress
) -> tuple[Progress, Flag, Scalar, tuple[Progress, Progress]]:
    time = now.time + 1

    def advance(own: Iteration, old: tuple[State, Marks | None]) -> tuple[State, Marks | None]:
        state, marks = own.advance(now.time, old[0]), old[1]
        signals = own.signal(time, state)
        return state, marks and signals and reached(marks, time, signals)

    (state, marks), tangents = push(advance, problem, (now.state, now.marks), now.tangents)
    fault = problem.fault(time, state)
    status = jnp.where(fault != 0, fault, jnp.where(time >= settings.until, 0, _RUNNING))
    running = now.status == _RUNNING
    after = choose(running, Progress(time, state, marks, tangents, status.astype(int)), now)
    return after, after.status != _RUNNING, jnp.where(running, time, -1), (now, after)


def _sample(problem: Iteration, trail: tuple[Progress, Progress], time: Scalar) -> Outputs:
    before, after = trail
    return problem.sample(time, choose(time >= after.time, after.state, before.state))


def _report(problem: Iteration, end: Progress) -> Outputs:
    pushed = push(
        lambda own, y: own.report(end.time, *y), problem, (end.state, end.marks), end.tangents
    )
    return with_slopes(problem, *pushed) | {"status": end.status}


def iterate_one(problem: Iteration, settings: Settings) -> Outputs:
    """One member, in a loop of fixed length that derivatives can pass through."""

    def step(now: Progress, _: None) -> tuple[Progress, Outputs]:
        return _step(settings, problem, now)[0], problem.sample(now.time, now.state)

    end, rows = jax.lax.scan(step, _start(problem), length=int(settings.until))
    last, saved = problem.sample(end.time, end.state), np.array(settings.times, int)
    return _report(problem, end) | {
        name: jnp.concatenate([rows[name], last[name][None]])[saved] for name in rows
    }
