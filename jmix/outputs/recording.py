"""A model and the outputs wanted of it, in the forms that the solvers take."""

import dataclasses
import functools
import math
from collections.abc import Mapping, Sequence
from types import ModuleType
from typing import Any, NamedTuple, Self, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from jmix.arrays import ByGroup, Flag, Scalar, nan_unless, smaller, smooth_only_if
from jmix.models.base import Model, State, Stepwise
from jmix.models.epidemic.base import Epidemic
from jmix.outputs import triggers
from jmix.outputs.definitions import Instant, Needs, Output, Signal
from jmix.outputs.gradients import Gradients
from jmix.outputs.threshold import endemic_state, off_threshold
from jmix.parameters import replace
from jmix.solve.events import first_events, level_at_an_end
from jmix.solve.problem import (
    Events,
    Evolution,
    Iteration,
    Outputs,
    Peak,
    Problem,
    Results,
    Signals,
)
from jmix.solve.tally import Tally, counts
from jmix.solve.tangents import movable, with_slopes
from jmix.status import Status
from jmix.tracing.dependence import reads

# By name: NumPy arrays for an ensemble, and JAX arrays for one member.
Arrays = dict[str, PyTree]
# A crossing that never came is NaN, so one that could not be followed needs a flag.
_SIGNAL_FAILED = "a signal failed"


class Counted(NamedTuple):
    """A model's state, and what is counted beside it from time 0 because an output wants it."""

    state: State
    infections: ByGroup | None
    # By the names of their outputs.
    tallies: dict[str, Tally]
    switches: triggers.Switches | None = None


class Recording(eqx.Module):
    """A model, and the outputs and gradients that are wanted of it."""

    # Its class is the one that the outputs' families imply, such as `Epidemic`.
    model: Any
    outputs: tuple[tuple[str, Output], ...] = eqx.field(static=True)
    gradients: Gradients = eqx.field(static=True)

    @property
    def differentiated(self) -> tuple[str, ...]:
        return tuple(name for name, _ in self.outputs if name in self.gradients.outputs)

    @property
    def directions(self) -> int:
        return self.gradients.shifts.count if self.differentiated else 0

    def moved(self, shift: Float[Array, "direction"]) -> Self:
        model = self.gradients.shifts.shifted(self.model, shift)
        return dataclasses.replace(self, model=model, gradients=Gradients())

    def needs(self, what: Needs) -> bool:
        return any(output.needs is what for _, output in self.outputs)

    def compute(self, at: Instant, *needs: Needs) -> Outputs:
        return {name: output.compute(at) for name, output in self.outputs if output.needs in needs}


class Snapshot(Recording):
    """The outputs that need no trajectory, at the parameters of time 0. Call it for them."""

    def __call__(self) -> Outputs:
        if not self.differentiated:
            return self._look()

        def look(shift: Array) -> tuple[Outputs, Outputs]:
            outputs = replace(self, {("model",): self.moved(shift).model})._look()
            return {name: outputs[name] for name in self.differentiated}, outputs

        # Eigenvalues and resting states carry their own exact derivatives, so no loop is reversed.
        no_shift = jnp.zeros(self.directions)
        _, linear, outputs = jax.linearize(look, no_shift, has_aux=True)

        # One at a time, so that a slope that is NaN cannot spoil the others as 0 times NaN.
        def slope(name: str) -> Array:
            back = jax.linear_transpose(lambda shift: linear(shift)[name], no_shift)
            return back(jnp.ones_like(outputs[name]))[0]

        slopes = {name: slope(name) for name in self.differentiated}
        return with_slopes(self, outputs, slopes)  # type: ignore[arg-type]

    def _look(self) -> Outputs:
        time, model = jnp.zeros(()), self.model.at(0.0)
        instants = {Needs.START: Instant(model, time, model.initial_state())}
        faults = [model.fault(time, instants[Needs.START].state)]
        if self.needs(Needs.DISEASE_FREE) or self.needs(Needs.ENDEMIC):
            rest = model.disease_free_state()
            instants[Needs.DISEASE_FREE] = Instant(model, time, rest)
            faults.append(model.fault_without_infection(rest))
        if self.needs(Needs.ENDEMIC):
            rest = endemic_state(model, rest)
            instants[Needs.ENDEMIC] = Instant(model, time, rest)
            faults.append(model.fault_at_rest(rest))
        outputs = {name: output.compute(instants[output.needs]) for name, output in self.outputs}
        status = functools.reduce(lambda first, later: jnp.where(first != 0, first, later), faults)
        return (
            outputs | self._smoothness(instants) | {"status": status, "status_at_start": faults[0]}
        )

    def _smoothness(self, instants: Mapping[Needs, Instant]) -> Outputs:
        if not self.gradients.outputs:
            return {}
        smooth = [at.model.mixes_smoothly(at.state) for at in instants.values()]
        flags = {"smooth_mixing": jnp.all(jnp.stack(smooth))}
        for name, output in self.outputs:
            if name not in self.differentiated:
                continue
            if output.smooth:
                flags[f"smooth_{name}"] = output.smooth(instants[output.needs])
            if output.needs is Needs.ENDEMIC:
                away = off_threshold(instants[Needs.DISEASE_FREE])
                flags[f"smooth_{name}"] = away & flags.get(f"smooth_{name}", True)
        return flags


class _OverTime(Recording):
    """The outputs that need a trajectory. Nothing is counted or followed unless it is wanted."""

    # Whether to flag the peaks whose times have no derivative.
    flags_peaks: bool = eqx.field(static=True, default=False, kw_only=True)

    def initial_state(self) -> Counted:
        model = self.model.at(0.0)
        state = jax.tree.map(jnp.asarray, model.initial_state())
        counted = any(output.counts_infections for _, output in self.outputs)
        infections = jnp.zeros_like(model.infected(state)) if counted else None
        tallies = {
            name: Tally(jnp.zeros(output.shape), jnp.zeros(output.shape))
            for name, output in self.outputs
            if output.tallied
        }
        return Counted(state, infections, tallies)

    def _instant(self, time: Scalar, now: Counted) -> Instant:
        model = triggers.with_switches(self.model, now.switches).at(time)
        # A sink that nothing reads is not solved, and stays as it began.
        is_whole = now.state.keys() >= set(model.sink_names())
        state = now.state if is_whole else model.initial_state() | now.state
        return Instant(model, time, state, now.infections, seen={})

    def _followed(self, *, crossing: bool) -> list[Signal]:
        every = dict.fromkeys(signal for _, output in self.outputs for signal in output.signals)
        return [signal for signal in every if (signal.level is not None) == crossing]

    def _signals(self, at: Instant) -> Signals:
        value = functools.cache(lambda observe: observe(at))

        def joined(signals: list[Signal]) -> Array | None:
            parts = [jnp.ravel(signal.followed(value(signal.observe))) for signal in signals]
            return jnp.concatenate(parts) if parts else None

        return Signals(*(joined(self._followed(crossing=each)) for each in (False, True)))

    def signal(self, time: Scalar, state: Counted) -> Signals | None:
        return self._signals(self._instant(time, state)) if self.needs(Needs.SIGNALS) else None

    def fault(self, time: Scalar, state: Counted) -> Int[Array, ""]:
        at = self._instant(time, state)
        fault = at.model.on_solution().fault(time, at.state)
        if state.switches is None:
            return fault
        return jnp.where(state.switches.chatter(), Status.CHATTERING.value, fault)

    def sample(self, time: Scalar, state: Counted) -> Outputs:
        at, saved = self._instant(time, state), {}
        for name, output in self.outputs:
            if output.tallied:
                saved[name], saved[_small_part(name)] = state.tallies[name]
            elif output.needs is Needs.TIMES:
                saved[name] = output.compute(at)
        return saved

    def report(self, time: Scalar, state: Counted, events: Events | None) -> Outputs:
        # A probe has no solver around it, and so sees this instant alone.
        events = events or first_events(cast(Evolution, self), time, state)
        end, reported = self._instant(time, state), {}
        for name, output in self.outputs:
            if output.needs is Needs.TIMES:
                continue
            at = (
                self._with_events(end, events, output.signals) if events and output.signals else end
            )
            reported[name] = output.compute(at)
            if output.smooth:
                reported[f"smooth_{name}"] = output.smooth(at)
        if events and events.rise:
            reported[_SIGNAL_FAILED] = jnp.any(jnp.isnan(events.rise.time))
        return reported

    def _part(self, signal: Signal, values: Array) -> Array:
        """One signal's entries, among those of all that are followed in the same way."""
        alike = self._followed(crossing=signal.level is not None)
        first = sum(math.prod(other.shape) for other in alike[: alike.index(signal)])
        return values[first : first + math.prod(signal.shape)].reshape(signal.shape)

    def _with_events(self, at: Instant, events: Events, signals: tuple[Signal, ...]) -> Instant:
        """The instant with what was found of one output's signals."""
        if signals[0].level is None:
            assert events.peak is not None
            return at._replace(peak=Peak(*(self._part(signals[0], part) for part in events.peak)))
        assert events.rise is not None
        times = jnp.where(events.rise.time >= 0, events.rise.time, jnp.inf)
        first = functools.reduce(smaller, (self._part(signal, times) for signal in signals))
        return at._replace(crossing=jnp.where(first < jnp.inf, first, jnp.nan))


class Trajectory(_OverTime, Problem):
    """A model in continuous time, as an initial value problem."""

    def vector_field(self, time: Scalar, state: Counted) -> Counted:
        # Both compilers notice that the calls share their force of infection.
        at = self._instant(time, state)
        at = at._replace(model=at.model.on_solution())
        incidence = None if at.infections is None else at.model.incidence(time, at.state)
        rates = {
            name: Tally(jnp.zeros(output.shape), output.compute(at))
            for name, output in self.outputs
            if output.tallied
        }
        still = jax.tree.map(jnp.zeros_like, state.switches)
        change = at.model.vector_field(time, at.state)
        return Counted({name: change[name] for name in state.state}, incidence, rates, still)

    def initial_state(self) -> Counted:
        start = super().initial_state()._replace(switches=triggers.first_switches(self.model))
        if start.switches is not None:
            return self.switched(jnp.zeros(()), start, start.switches.on < 0)[0]
        return _without(self._unread(start, set(self.model.sink_names())), start)

    def _unread(self, start: Counted, names: set[str]) -> set[str]:
        """The most of these parts of the state on which no output and no other part depends."""

        def outputs(time: Scalar, now: Counted) -> tuple[Outputs, Outputs]:
            # This class's own report adds only what it finds from the field and the signals.
            return _OverTime.report(self, time, now, None), self.sample(time, now)

        def others(time: Scalar, now: Counted) -> tuple[Counted, Int[Array, ""]]:
            return _without(names, self.vector_field(time, now)), self.fault(time, now)

        # The quickest to trace come first, since they often settle it.
        for reader in (self.signal, outputs, others) if names else ():
            is_read = reads(reader, jnp.zeros(()), start)[1].state
            if (unread := {name for name in names if not is_read[name]}) != names:
                return self._unread(start, unread)
        return names

    def report(self, time: Scalar, state: Counted, events: Events | None) -> Outputs:
        reported = super().report(time, state, events)
        events = events or first_events(self, time, state)
        if self.flags_peaks and events and events.peak:
            kinks = level_at_an_end(self, time, state, events.peak)
            for name, output in self.outputs:
                if output.is_peak_time:
                    level = jnp.any(self._part(output.signals[0], kinks))
                    reported[f"smooth_{name}"] = ~level & reported.get(f"smooth_{name}", True)
        return reported

    def guards(self, time: Scalar, state: Counted) -> Float[Array, "guard"] | None:
        if state.switches is None:
            return None
        return triggers.guards(self.model, self._instant(time, state), state.switches)

    def switched(
        self, time: Scalar, state: Counted, risen: Bool[Array, "guard"]
    ) -> tuple[Counted, Flag]:
        before = switches = cast(triggers.Switches, state.switches)
        # Twice, since one switch may make another due.
        for known in (risen, jnp.zeros_like(risen)):
            switches = triggers.switched(self.model, self._instant(time, state), switches, known)
            state = state._replace(switches=switches)
        return state, jnp.any(switches.turns > before.turns)

    def breaks(self) -> Float[Array, "jump"]:
        points = (change.points() for change in self.model.interventions)
        return jnp.concatenate([jnp.array(self._edges()), *points])

    def _edges(self) -> list[Scalar]:
        return [time for change in self.model.interventions for time in change.edges().values()]

    def with_timing_checked(self, until: float) -> Self:
        """The same, with NaN for each derivative in a time that has none."""
        if not (edges := self._edges()):
            return self
        smooth = movable(self.breaks(), until)[: len(edges)]
        return eqx.tree_at(type(self)._edges, self, list(map(smooth_only_if, smooth, edges)))

    def infected(self, state: Counted) -> Counted:
        # The long steps that this allows would be too coarse for two things that no error judges:
        # a crossing, and a running total's gain between saved times.
        saved = [output for _, output in self.outputs if output.needs is Needs.TIMES]
        gains = any(each.tallied or each.counts_infections for each in saved)
        is_delicate = (
            gains or (saved and self.model.counter_names()) or self._followed(crossing=True)
        )
        names = () if is_delicate or state.switches else self.model.growing_names()
        flags = jax.tree.map(lambda _: False, state)
        return flags._replace(state={name: name in names for name in state.state})

    def amounts(self, state: Counted) -> list[Float[Array, "..."]]:
        parts = state.state
        if not isinstance(self.model, Epidemic):
            return list(parts.values())
        # A user's model may have states that are not people, and those may have either sign.
        start = self._instant(jnp.zeros(()), state)
        (are_people,) = reads(lambda y: start.model.people(y), start.state)
        return [parts[name] for name in parts if are_people[name]]

    def is_driven(self) -> bool:
        def field(time: Scalar, stage: Scalar, state: State) -> tuple[State, Signals]:
            at = Instant(self.model.at(stage), time, state, seen={})
            return at.model.vector_field(time, state), self._signals(at)

        return reads(field, jnp.zeros(()), jnp.zeros(()), super().initial_state().state)[0]


def _without(names: set[str], now: Counted) -> Counted:
    return now._replace(state={name: x for name, x in now.state.items() if name not in names})


class WeightedSum(Trajectory):
    """Its score is a weighted sum of outputs at saved times, and has derivatives.

    A function of those outputs, such as a log-likelihood, has the gradient of such a sum: the one
    whose weights are the function's slopes in the outputs.
    """

    times: Float[ArrayLike, "time"]
    weights: dict[str, Float[Array, "time ..."]]

    @property
    def differentiated(self) -> tuple[str, ...]:
        return self.gradients.outputs

    def scored_times(self) -> Float[Array, "time"]:
        return jnp.asarray(self.times)

    def score(self, number: Int[Array, ""], time: Scalar, state: Counted) -> Scalar:
        saved = self.sample(time, state)
        return sum(
            (jnp.sum(weights[number] * saved[name]) for name, weights in self.weights.items()),
            jnp.zeros(()),
        )


def distinct_times(times: Sequence[float], weights: Results) -> tuple[np.ndarray, Results]:
    """Times and each member's weights, joined where no step could end between two times."""
    apart = np.flatnonzero(np.diff(times, prepend=-np.inf) > 1e-11 * times[-1])
    joined = {name: np.add.reduceat(each, apart, axis=1) for name, each in weights.items()}
    return np.array(times)[apart], joined


class Iterates(_OverTime, Iteration):
    """A model that moves in whole steps, as a map to iterate."""

    def advance(self, time: Scalar, state: Counted) -> Counted:
        return state._replace(state=self.model.at(time).advance(time, state.state))


def recordings(
    model: Model, outputs: Mapping[str, Output], gradients: Gradients, *, traced: bool = False
) -> tuple[Snapshot, Trajectory | Iterates | None]:
    """Split the outputs into those that need no trajectory and those, if any, that do.

    A `traced` model is under one of JAX's transformations, which may differentiate any output.
    """
    at_once, over_time = (
        tuple(pair for pair in outputs.items() if pair[1].needs.trajectory == moves)
        for moves in (False, True)
    )
    kind = Iterates if isinstance(model, Stepwise) else Trajectory
    flags = any(
        output.is_peak_time and (traced or name in gradients.outputs) for name, output in over_time
    )
    trajectory = kind(model, over_time, gradients, flags_peaks=flags) if over_time else None
    return Snapshot(model, at_once, gradients), trajectory


def _small_part(name: str) -> str:
    return f"{name}, small part"


def with_status(
    snapshot: Arrays, trajectory: Arrays, outputs: Mapping[str, Output], xp: ModuleType
) -> Arrays:
    """One status for each member, and NaN in every output of a member that failed.

    `xp` is NumPy for an ensemble's results, and jax.numpy for one member under jit.
    """
    status = snapshot["status"]
    if trajectory:
        status = xp.where(status != 0, status, trajectory["status"])
    values = {name: trajectory[name] if name in trajectory else snapshot[name] for name in outputs}
    if _SIGNAL_FAILED in trajectory:
        failed = (status == 0) & (trajectory[_SIGNAL_FAILED] != 0)
        status = xp.where(failed, Status.NON_FINITE.value, status)
    for name, output in outputs.items():
        if output.tallied:
            saved = Tally(values[name], trajectory[_small_part(name)])
            values[name] = counts(saved, status.ndim, xp, signed=not output.counts_infections)
    for name, value in values.items():
        if not outputs[name].optional:
            undefined = xp.isnan(value).any(axis=tuple(range(status.ndim, value.ndim)))
            cause = Status.NON_FINITE if name in trajectory else Status.UNDEFINED_OUTPUT
            status = xp.where((status == 0) & undefined, cause.value, status)

    def blanked(value: Array) -> Array:
        if xp is not jnp and not status.any():
            return value
        if xp is not jnp and value.dtype.kind == "f" and np.asarray(value).flags.writeable:
            np.asarray(value)[status != 0] = np.nan  # Saved trajectories are too large to copy.
            return value
        failed = (status != 0).reshape(status.shape + (1,) * (value.ndim - status.ndim))
        return nan_unless(~failed, value) if xp is jnp else xp.where(failed, xp.nan, value)

    return {name: blanked(value) for name, value in values.items()} | {
        "status": status.astype("int8")
    }
