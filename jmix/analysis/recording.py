"""A model and the outputs wanted of it, in the forms that the solvers take."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from jmix.analysis.outputs import Moment, Needs, Output, catalogue
from jmix.arrays import ByGroup, Scalar
from jmix.models.base import Model, State
from jmix.solve.problem import Outputs, Peak, Problem
from jmix.status import Status

Tallied = tuple[State, ByGroup | None]


class _Recording(eqx.Module):
    model: Model
    # Names alone, so that equal requests share compiled code.
    names: tuple[str, ...] = eqx.field(static=True)
    needs: frozenset[Needs] = eqx.field(static=True)

    def compute(self, at: Moment, *, sampled: bool = False) -> Outputs:
        known = catalogue(self.model)
        return {
            name: known[name].compute(at)
            for name in self.names
            if (known[name].needs is Needs.TIMES) == sampled
        }


class Snapshot(_Recording):
    """The outputs that need no trajectory. Calling it computes them."""

    def __call__(self) -> Outputs:
        time, state = jnp.zeros(()), self.model.initial_state()
        status = at_start = self.model.fault(time, state)
        if Needs.DISEASE_FREE in self.needs:
            rest = self.model.disease_free_state()
            exists = jnp.all(jnp.stack([jnp.all(jnp.isfinite(x)) for x in jax.tree.leaves(rest)]))
            at_rest = jnp.where(exists, self.model.fault(time, rest), Status.UNDEFINED_OUTPUT.value)
            status = jnp.where(status != 0, status, at_rest)
        outputs = self.compute(Moment(self.model, time, state))
        return outputs | {"status": status, "status_at_start": at_start}


class Course(_Recording, Problem):
    """The outputs that need a trajectory. Infections are tallied only when they are wanted."""

    def initial_state(self) -> Tallied:
        state = self.model.initial_state()
        tallied = Needs.INFECTIONS in self.needs
        return state, jnp.zeros_like(self.model.infected(state)) if tallied else None

    def vector_field(self, time: Scalar, state: Tallied) -> Tallied:
        # Both compilers notice that the two calls share their force of infection.
        incidence = None if state[1] is None else self.model.incidence(time, state[0])
        return self.model.vector_field(time, state[0]), incidence

    def signal(self, time: Scalar, state: Tallied) -> Scalar | None:
        return self.model.prevalence(state[0]) if Needs.PEAK in self.needs else None

    def fault(self, time: Scalar, state: Tallied) -> Int[Array, ""]:
        return self.model.fault(time, state[0])

    def sample(self, time: Scalar, state: Tallied) -> Outputs:
        return self.compute(Moment(self.model, time, *state), sampled=True)

    def report(self, time: Scalar, state: Tallied, peak: Peak | None) -> Outputs:
        return self.compute(Moment(self.model, time, *state, peak))


def recordings(model: Model, outputs: Mapping[str, Output]) -> tuple[Snapshot, Course | None]:
    """Split the outputs into those that need no trajectory and those, if any, that do."""

    def part(kind: Any, trajectory: bool) -> Any:
        own = {
            name: out.needs for name, out in outputs.items() if out.needs.trajectory == trajectory
        }
        return kind(model, tuple(own), frozenset(own.values()))

    course = part(Course, True)
    return part(Snapshot, False), course if course.names else None


def settle(
    snapshot: Mapping[str, Any], course: Mapping[str, Any], names: Any, xp: Any
) -> dict[str, Any]:
    """One status for each member, and NaN in every output of a member that failed.

    `xp` is NumPy for an ensemble's results, and jax.numpy for one member under jit.
    """
    status = snapshot["status"]
    if course:
        status = xp.where(status != 0, status, course["status"])
    values = {name: course[name] if name in course else snapshot[name] for name in names}
    for name, value in values.items():
        undefined = xp.isnan(value).any(axis=tuple(range(status.ndim, value.ndim)))
        cause = Status.NON_FINITE if name in course else Status.UNDEFINED_OUTPUT
        status = xp.where((status == 0) & undefined, cause.value, status)

    def blanked(value: Any) -> Any:
        failed = (status != 0).reshape(status.shape + (1,) * (value.ndim - status.ndim))
        return xp.where(failed, xp.nan, value)

    return {name: blanked(value) for name, value in values.items()} | {
        "status": status.astype("int8")
    }
