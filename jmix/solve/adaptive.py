"""An adaptive solver for one member, cut into the parts that both ensemble loops drive."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jmix.arrays import Flag, Scalar, choose, larger, smaller
from jmix.kernel.program import Program
from jmix.solve import amounts, explicit, implicit, shadow, tally
from jmix.solve.events import Shortened, first_events, first_guard, follow, last_events
from jmix.solve.problem import SCORE, Curve, Events, Field, Outputs, Problem, Settings, State
from jmix.solve.steps import first_step, longest_step, shortest_step
from jmix.solve.tableaus import Switch
from jmix.solve.tangents import (
    Shift,
    Tangents,
    is_long,
    push,
    push_in_turn,
    with_slopes,
    without_kinks,
)
from jmix.status import Status

_RUNNING = Status.NOT_COMPUTED.value


class Position(NamedTuple):
    """The part of a solver's state that has derivatives."""

    time: Scalar
    state: State
    # None on a tape.
    slope: State
    events: Events | None
    # The sum over the scored times so far, if there are any.
    score: Scalar | None


class Progress(NamedTuple):
    position: Position
    tangents: Tangents
    flags: amounts.Flags
    size: Scalar
    switch: Switch
    # The logarithm of the last accepted step's squared error, for the PI controller.
    last_error: Scalar
    steps: Int[Array, ""]
    status: Int[Array, ""]


class Step(NamedTuple):
    time: Scalar
    size: Scalar
    curve: Curve


class TrialStep(NamedTuple):
    position: Position
    error: State
    step: Step
    # Whether it was cut to end at a stop.
    arrives: Flag
    # The step times the fastest rate.
    stiffness: Scalar


def adaptive(settings: Settings, *, in_turn: bool = False, looped: bool = False) -> Program:
    """The program that solves a Problem. See `push_in_turn`, and `explicit.step` for `looped`."""
    return Program(
        functools.partial(_report, settings),
        functools.partial(start, settings),
        functools.partial(step, settings, in_turn=in_turn, looped=looped),
        functools.partial(_sample, settings),
    )


def begin(problem: Problem) -> Position:
    time, state = jnp.zeros(()), problem.initial_state()
    slope, events = amounts.slope(problem, time, state), first_events(problem, time, state)
    score = None
    if (scored := problem.scored_times()).size:
        score = jnp.where(scored[0] == 0, problem.score(jnp.zeros((), int), time, state), 0)
    return Position(time, state, slope, events, score)


def start(settings: Settings, problem: Problem, blend: Shift | None = None) -> Progress:
    """Given a `blend` of the problem's directions, this and `step` carry only the shadow."""
    position, tangents = push(lambda moved, _: begin(moved), problem, None, None, blend)
    time, state = position.time, position.state
    size = first_step(state, problem.vector_field(time, state), settings)
    size = smaller(size, longest_step(problem, settings))
    flags = amounts.first_flags(state)
    fault = amounts.fault(problem, flags, time, state)
    status = jnp.where(fault != 0, fault, _RUNNING).astype(int)
    return Progress(
        position, tangents, flags, size, Switch.first(), time, jnp.zeros((), int), status
    )


def attempt(
    settings: Settings,
    wanted: Scalar,
    stable: Flag,
    floor: State,
    problem: Problem,
    now: Position,
    field: Field | None = None,
    looped: bool = False,
) -> TrialStep:
    """A step of the size wanted, or to the next stop. `field` can stand in for the problem's."""
    stops, scored = problem.breaks(), problem.scored_times()
    if not stops.size:
        # Only a break can move a step, and the derivatives in a step's size cost a good deal.
        now = now._replace(time=jax.lax.stop_gradient(now.time))
    limit = _next(stops, now.time, settings.until)
    if settings.stiff:
        # Its curve is too rough for the times that are wanted. At a tie, the break must decide.
        wanted_times = jnp.concatenate([scored, jnp.asarray(settings.times)])
        limit = smaller(_next(wanted_times, now.time, settings.until), limit)
        stops = jnp.concatenate([stops, wanted_times])
    if scored.size:
        passed, padded = jnp.sum(scored <= now.time), jnp.append(scored, jnp.full(2, jnp.inf))
        # A step may pass one scored time, but not two.
        due, room = padded[passed], jax.lax.stop_gradient(padded[passed + 1] - now.time)
        wanted = smaller(0.98 * room, wanted)
    arrives = wanted * 1.01 >= limit - now.time
    # A step that ends at a jump must see only what held before it, so it ends a hair short.
    short = limit * (1 - 4 * jnp.finfo(limit.dtype).eps) if stops.size else limit
    size = jnp.where(arrives, short - now.time, wanted)
    time = jnp.where(arrives, limit, now.time + size)

    # The implicit method also differentiates the field, so there it is no subroutine.
    field = field or _field(problem, now.state, called=not settings.stiff)
    leaving = (now.time, size, tally.carried(now.state), now.slope)
    if settings.stiff:
        state, error, slope, curve = implicit.step(field, *leaving, floor, settings)
        stiffness = jnp.zeros(())
    else:
        infected = tuple(jax.tree.leaves(problem.infected(now.state)))
        state, error, slope, curve, stiffness = explicit.step(
            field, *leaving, stable, infected, looped
        )
    end, taken, jumps = now.time + size, curve, arrives
    if problem.guards(now.time, now.state) is not None:
        # The step ends at a guard's root, whose time carries its derivatives as a break's does.
        end, risen = first_guard(problem, now.time, end, curve)
        taken, is_cut = Shortened(curve, (end - now.time) / size), jnp.any(risen)
        time, state = choose(is_cut, (end, taken.at(jnp.ones_like(size))), (time, state))
        state, switches = problem.switched(time, state, risen)
        jumps |= switches
    if stops.size:
        slope = jax.lax.cond(jumps, lambda: field(time, state), lambda: slope)
    events = follow(problem, now.events, now.time, end, taken)
    score = now.score
    if score is not None:
        # Read from the curve, since its time stays where it is when a break that meets it moves.
        at = smaller(due, time)
        term = problem.score(passed, at, curve.at((at - now.time) / size))
        score += jnp.where(due <= time, term, 0)
    return TrialStep(
        Position(time, state, slope, events, score),
        tally.unjudged(error),
        Step(now.time, size, curve),
        arrives,
        stiffness,
    )


def _field(problem: Problem, start: State, *, called: bool) -> Field:
    """A step's vector field. Its trickle is that of the start, so no stage of a sink is read."""

    def vector_field(time: Scalar, state: State) -> State:
        return problem.vector_field(time, state)

    plain, trickle = jax.jit(vector_field) if called else vector_field, amounts.trickle(start)
    return lambda time, state: jax.tree.map(jnp.add, plain(time, state), trickle)


def _next(times: Float[Array, "time"], now: Scalar, until: float) -> Scalar:
    return jnp.min(jnp.append(jnp.where(times > now, times, until), until))


def step(
    settings: Settings,
    problem: Problem,
    now: Progress,
    blend: Shift | None = None,
    *,
    in_turn: bool = False,
    looped: bool = False,
) -> tuple[Progress, Flag, Scalar, Step]:
    floor = amounts.floors(now.flags, now.size, settings)
    trying = functools.partial(attempt, settings, now.size, now.switch.stable, floor, looped=looped)
    if in_turn and is_long(now.tangents):
        tried = trying(problem, now.position)
        # The loop would also store each stage's tangents, which nothing reads.
        ends = push_in_turn(lambda *at: trying(*at)[:2], problem, now.position, now.tangents)
        tangents = tried._replace(position=ends[0], error=ends[1])
    else:
        tried, tangents = push(trying, problem, now.position, now.tangents, blend)
    old, new = now.position.state, tried.position.state
    allowed = amounts.tolerances(old, new, floor, settings)
    error = amounts.squared_error(tried.error, allowed)
    if tangents:
        # Derivatives can change quickly where the state does not, so they limit the step too.
        ends = now.tangents.state, tangents.position.state
        if blend is None:
            theirs = amounts.squared_tangent_error(tangents.error, *ends, allowed, floor, settings)
            error = jnp.maximum(error, theirs)
        else:
            error = larger(
                shadow.squared_error(tangents.error, *ends, allowed, floor, settings), error
            )
            tangents = tangents._replace(position=shadow.finite(tangents.position))
    running, time = now.status == _RUNNING, tried.position.time
    accepted = (error <= 1) & running
    size, log_error = _control(error, now.last_error, tried.step.size)
    # A step that was cut short says nothing about the size that suits the next one.
    size = jnp.where(tried.arrives & accepted, larger(size, now.size), size)
    switch, size = now.switch.after(tried.step.size, size, tried.stiffness, accepted, tried.arrives)
    size = smaller(size, longest_step(problem, settings))

    def look_closely() -> tuple[amounts.Flags, Int[Array, ""]]:
        flags = amounts.next_flags(now.flags, old, new, tried.error, settings)
        return flags, amounts.untrusted(problem, flags, new)

    eventful = accepted & ~amounts.is_uneventful(now.flags, new, settings)
    flags, fault = jax.lax.cond(eventful, look_closely, lambda: (now.flags, jnp.zeros((), int)))
    fault = amounts.first_fault(problem.fault(time, new), fault)
    status = jnp.where(now.steps + 1 >= settings.max_steps, Status.STEP_LIMIT.value, _RUNNING)
    status = jnp.where(size >= shortest_step(settings, size.dtype), status, Status.NON_FINITE.value)
    status = jnp.where(accepted & (time >= settings.until), Status.SUCCESS.value, status)
    status = jnp.where(running, jnp.where(accepted & (fault != 0), fault, status), now.status)
    moved = (tried.position, tangents and tangents.position, log_error)
    position, tangents, log_error = choose(
        accepted, moved, (now.position, now.tangents, now.last_error)
    )
    after = Progress(
        position, tangents, flags, size, switch, log_error, now.steps + running, status
    )
    return after, status != _RUNNING, jnp.where(accepted, time, -1), tried.step


def _control(error: Scalar, last_error: Scalar, size: Scalar) -> tuple[Scalar, Scalar]:
    """The next step size, by a PI controller on the squared error, and that error's logarithm."""
    # An error that is not a number counts as a huge one.
    log_error = jnp.log(jnp.where(error < 1e20, larger(error, 1e-12), 1e20))
    factor = 0.89 * jnp.exp(-0.085 * log_error + 0.02 * last_error)
    return size * larger(factor, 0.2), log_error


def _sample(settings: Settings, problem: Problem, taken: Step, time: Scalar) -> Outputs:
    fraction = (time - taken.time) / taken.size
    # A step ends a hair short of a break, and a total must not count that hair and then lose it.
    state = taken.curve.at(fraction - jax.lax.stop_gradient(larger(fraction - 1, 0)))
    return problem.sample(time, amounts.as_reported(state, settings))


def report_at(settings: Settings, problem: Problem, at: Position) -> Outputs:
    events = last_events(problem, at.events, at.time, at.state, settings)
    outputs = problem.report(at.time, amounts.as_reported(at.state, settings), events)
    return outputs if at.score is None else outputs | {SCORE: at.score}


def _report(settings: Settings, problem: Problem, end: Progress) -> Outputs:
    reporting = functools.partial(report_at, settings)
    outputs, tangents = push(reporting, problem, end.position, end.tangents)
    outputs = with_slopes(problem, outputs, without_kinks(problem, settings.until, tangents))
    return outputs | {"status": end.status, "steps": end.steps}
