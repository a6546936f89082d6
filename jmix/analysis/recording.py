"""A model and the outputs wanted of it, in the forms that the solvers take."""

import functools
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jmix.analysis.gradients import Gradients
from jmix.analysis.outputs import Moment, Needs, Output
from jmix.analysis.threshold import endemic_state, off_threshold
from jmix.arrays import ByGroup, Scalar, nan_unless, smooth_only_if
from jmix.models.base import Model, State, Stepwise
from jmix.models.epidemic.base import Epidemic
from jmix.solve.problem import Iteration, Outputs, Peak, Problem
from jmix.solve.reading import reads
from jmix.solve.tangents import movable, with_slopes
from jmix.status import Status

Tallied = tuple[State, ByGroup | None]


class Recording(eqx.Module):
    model: Any
    outputs: tuple[tuple[str, Output], ...] = eqx.field(static=True)
    gradients: Gradients = eqx.field(static=True)

    @property
    def differentiated(self) -> tuple[str, ...]:
        return tuple(name for name, _ in self.outputs if name in self.gradients.outputs)

    @property
    def directions(self) -> int:
        return self.gradients.shifts.count if self.differentiated else 0

    def moved(self, shift: Float[Array, "direction"]) -> Any:
        return type(self)(
            self.gradients.shifts.shifted(self.model, shift), self.outputs, Gradients()
        )

    def needs(self, what: Needs) -> bool:
        return any(output.needs is what for _, output in self.outputs)

    def compute(self, at: Moment, *needs: Needs) -> Outputs:
        return {name: output.compute(at) for name, output in self.outputs if output.needs in needs}


class Snapshot(Recording):
    """The outputs that need no trajectory, at the parameters of time 0. Call it for them."""

    def __call__(self) -> Outputs:
        if not self.differentiated:
            return self._look(self.model)

        def look(shift: Array) -> tuple[Outputs, Outputs]:
            outputs = self._look(self.moved(shift).model)
            return {name: outputs[name] for name in self.differentiated}, outputs

        # Eigenvalues and resting states carry their own exact derivatives, so no loop is reversed.
        still = jnp.zeros(self.directions)
        _, linear, outputs = jax.linearize(look, still, has_aux=True)

        # One at a time, so that a slope that is NaN cannot spoil the others as 0 times NaN.
        def slope(name: str) -> Array:
            back = jax.linear_transpose(lambda shift: linear(shift)[name], still)
            return back(jnp.ones_like(outputs[name]))[0]

        slopes = {name: slope(name) for name in self.differentiated}
        return with_slopes(self, outputs, slopes)  # type: ignore[arg-type]

    def _look(self, model: Any) -> Outputs:
        time, model = jnp.zeros(()), model.at(0.0)
        moments = {Needs.START: Moment(model, time, model.initial_state())}
        faults = [model.fault(time, moments[Needs.START].state)]
        if self.needs(Needs.DISEASE_FREE) or self.needs(Needs.ENDEMIC):
            rest = model.disease_free_state()
            moments[Needs.DISEASE_FREE] = Moment(model, time, rest)
            faults.append(model.fault_without_infection(rest))
        if self.needs(Needs.ENDEMIC):
            rest = endemic_state(model, rest)
            moments[Needs.ENDEMIC] = Moment(model, time, rest)
            faults.append(model.fault_at_rest(rest))
        outputs = {name: output.compute(moments[output.needs]) for name, output in self.outputs}
        status = functools.reduce(lambda first, later: jnp.where(first != 0, first, later), faults)
        return (
            outputs | self._smoothness(moments) | {"status": status, "status_at_start": faults[0]}
        )

    def _smoothness(self, moments: Mapping[Needs, Moment]) -> Outputs:
        if not self.gradients.outputs:
            return {}
        flags = {
            "smooth_mixing": jnp.all(
                jnp.stack([at.model.mixes_smoothly(at.state) for at in moments.values()])
            )
        }
        for name, output in self.outputs:
            if name not in self.differentiated:
                continue
            if output.smooth:
                flags[f"smooth_{name}"] = output.smooth(moments[output.needs])
            if output.needs is Needs.ENDEMIC:
                away = off_threshold(moments[Needs.DISEASE_FREE])
                flags[f"smooth_{name}"] = away & flags.get(f"smooth_{name}", True)
        return flags


class _Moving(Recording):
    """The outputs that need a trajectory. Infections are tallied only when they are wanted."""

    def initial_state(self) -> Tallied:
        state = jax.tree.map(jnp.asarray, self.model.at(0.0).initial_state())
        return state, jnp.zeros_like(self.model.infected(state)) if any(
            output.tallied for _, output in self.outputs
        ) else None

    def fault(self, time: Scalar, state: Tallied) -> Int[Array, ""]:
        return self.model.at(time).fault(time, state[0])

    def sample(self, time: Scalar, state: Tallied) -> Outputs:
        return self.compute(Moment(self.model.at(time), time, *state), Needs.TIMES)

    def report(self, time: Scalar, state: Tallied, peak: Peak | None) -> Outputs:
        at = Moment(self.model.at(time), time, *state, peak)
        return self.compute(at, Needs.END, Needs.PEAK)


class Course(_Moving, Problem):
    def vector_field(self, time: Scalar, state: Tallied) -> Tallied:
        # Both compilers notice that the two calls share their force of infection.
        model = self.model.at(time)
        incidence = None if state[1] is None else model.incidence(time, state[0])
        return model.vector_field(time, state[0]), incidence

    def signal(self, time: Scalar, state: Tallied) -> Scalar | None:
        return self.model.prevalence(state[0]) if self.needs(Needs.PEAK) else None

    def breaks(self) -> Float[Array, "jump"]:
        return jnp.array([change.time for change in self.model.interventions])

    def with_timing_checked(self, until: float) -> "Course":
        """The same course, with NaN for each derivative in a time that has none."""
        if not self.model.interventions:
            return self

        def times(course: Course) -> list[Scalar]:
            return [change.time for change in course.model.interventions]

        smooth = movable(self.breaks(), until)
        return eqx.tree_at(times, self, list(map(smooth_only_if, smooth, times(self))))

    def amounts(self, state: Tallied) -> list[Float[Array, "..."]]:
        counts = state[0]
        if not isinstance(self.model, Epidemic):
            return list(counts.values())
        # A user's model may have states that are not people, and those may have either sign.
        (are_people,) = reads(self.model.people, counts)
        return [counts[name] for name in counts if are_people[name]]

    def is_driven(self) -> bool:
        def field(time: Scalar, stage: Scalar, state: State) -> State:
            return self.model.at(stage).vector_field(time, state)

        return reads(field, jnp.zeros(()), jnp.zeros(()), self.initial_state()[0])[0]


class Steps(_Moving, Iteration):
    def advance(self, time: Scalar, state: Tallied) -> Tallied:
        return self.model.at(time).advance(time, state[0]), None


def recordings(
    model: Model, outputs: Mapping[str, Output], gradients: Gradients
) -> tuple[Snapshot, Course | Steps | None]:
    """Split the outputs into those that need no trajectory and those, if any, that do."""
    still, moving = (
        tuple(pair for pair in outputs.items() if pair[1].needs.trajectory == moves)
        for moves in (False, True)
    )
    kind = Steps if isinstance(model, Stepwise) else Course
    return Snapshot(model, still, gradients), kind(model, moving, gradients) if moving else None


def settle(
    snapshot: Mapping[str, Any], course: Mapping[str, Any], outputs: Mapping[str, Output], xp: Any
) -> dict[str, Any]:
    """One status for each member, and NaN in every output of a member that failed.

    `xp` is NumPy for an ensemble's results, and jax.numpy for one member under jit.
    """
    status = snapshot["status"]
    if course:
        status = xp.where(status != 0, status, course["status"])
    values = {name: course[name] if name in course else snapshot[name] for name in outputs}
    for name, value in values.items():
        if not outputs[name].optional:
            undefined = xp.isnan(value).any(axis=tuple(range(status.ndim, value.ndim)))
            cause = Status.NON_FINITE if name in course else Status.UNDEFINED_OUTPUT
            status = xp.where((status == 0) & undefined, cause.value, status)

    def blanked(value: Any) -> Any:
        if xp is not jnp and not status.any():
            return value
        failed = (status != 0).reshape(status.shape + (1,) * (value.ndim - status.ndim))
        return nan_unless(~failed, value) if xp is jnp else xp.where(failed, xp.nan, value)

    return {name: blanked(value) for name, value in values.items()} | {
        "status": status.astype("int8")
    }
