"""The base of a user's own epidemic model."""

import dataclasses
import inspect
from collections.abc import Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from jmix.arrays import ByGroup, Matrix, Time, not_negative
from jmix.errors import InputError, suggest
from jmix.mixing.base import Mixing
from jmix.models.base import State
from jmix.models.epidemic.groups import OneSex
from jmix.numerics.linear import Square, solve
from jmix.numerics.roots import resting_state
from jmix.parameters import parameter


class _NoPartners(Mixing):
    """Stands in for the mixing to show what a model does apart from transmission."""

    def formula(self, supply: ByGroup, time: Time) -> Matrix:
        return jnp.zeros(supply.shape * 2, supply.dtype)

    def chance_of(self, supply: ByGroup, part: ByGroup, time: Time = 0.0) -> ByGroup:
        return jnp.zeros_like(part)

    def matrix(self, supply: Any, time: Time = 0.0) -> Matrix:
        return self.formula(supply, time)


def _by_group(counts: Sequence[Array]) -> ByGroup:
    totals = [count.reshape(-1, count.shape[-1]).sum(axis=0) for count in counts]
    return sum(totals[1:], totals[0])


class Compartments(OneSex):
    """Subclass this for a model of your own. It inherits `mixing`, `population` and `activity`.

    Declare each parameter as a field, name the `infected_compartments`, and write `initial_state`
    and `vector_field` in JAX. A state is a dict of arrays whose last axis is the group, with the
    susceptible first. Get the force of infection from `contacts`: jmix finds incidence and R0 by
    comparing the model with itself without contacts. Override `pool` if not all take partners.

    Fields annotated as int, bool or str set the model's structure. All others may vary in a sweep.
    """

    infected_compartments: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        for name, annotation in inspect.get_annotations(cls).items():
            default = cls.__dict__.get(name, dataclasses.MISSING)
            kind = getattr(annotation, "__name__", str(annotation))
            if isinstance(default, dataclasses.Field):
                default.kw_only = True
            elif "ClassVar" not in kind:
                static = kind in ("int", "bool", "str") or name == "infected_compartments"
                make: Any = eqx.field if static else parameter
                setattr(
                    cls,
                    name,
                    make(default=default, kw_only=True, **{"static": True} if static else {}),
                )

    def check_equations(self) -> None:
        """Refuse a state or a vector field that has not the form described above."""
        name, groups = type(self).__name__, self.sizes()["group"]
        state = jax.eval_shape(lambda: jax.tree.map(jnp.asarray, self.initial_state()))
        if not isinstance(state, dict) or any(
            getattr(x, "shape", ())[-1:] != (groups,) for x in state.values()
        ):
            raise InputError(
                f"model: {name}.initial_state must give a dict of arrays, each with a last axis "
                f"of {groups} groups."
            )
        if isinstance(self.infected_compartments, str) or not 0 < len(
            self.infected_compartments
        ) < len(state):
            raise InputError(
                f"model: {name} must name some of its compartments, as in infected_compartments = "
                '("infected",).'
            )
        for compartment in set(self.infected_compartments) - state.keys():
            raise InputError(
                f"model: {name} has no compartment {compartment!r}. {suggest(compartment, state)}"
            )
        change = jax.eval_shape(lambda y: self.vector_field(jnp.zeros(()), y), state)
        for key in {**state, **(change if isinstance(change, dict) else {})}:
            if (
                not isinstance(change, dict)
                or key not in change
                or key not in state
                or change[key].shape != state[key].shape
            ):
                raise InputError(
                    f"model: {name}.vector_field must give the state's names and shapes, but "
                    f"{key!r} differs."
                )

    def pool(self, state: State) -> ByGroup:
        return self.people(state)

    def people(self, state: State) -> ByGroup:
        return _by_group([state[name] for name in sorted(state)])

    def infected(self, state: State) -> ByGroup:
        return _by_group([state[name] for name in self.infected_compartments])

    def _without_partners(self) -> "Compartments":
        return eqx.tree_at(lambda model: model.mixing, self, _NoPartners())

    def incidence(self, time: Time, state: State) -> ByGroup:
        return self.infected(self.vector_field(time, state)) - self.infected(
            self._without_partners().vector_field(time, state)
        )

    def _with_infected(self, fraction: float) -> State:
        """The people of time 0, with this fraction of the infected and susceptible infected."""
        state = self.initial_state()
        first = next(name for name in state if name not in self.infected_compartments)
        people = _by_group([state[first]]) + self.infected(state)
        rows = {
            name: state[name].size // len(people) for name in (first, *self.infected_compartments)
        }
        each = fraction * people / (sum(rows.values()) - rows[first])
        seeded = {
            name: jnp.broadcast_to(each, state[name].shape) for name in self.infected_compartments
        }
        # The cured join the susceptible in their first row, and all rows give up the same share.
        cured = state[first].reshape(rows[first], -1).at[0].add(self.infected(state))
        return state | seeded | {first: (1 - fraction) * cured.reshape(state[first].shape)}

    def widespread_state(self) -> State:
        return self._with_infected(0.5)

    def disease_free_state(self) -> State:
        start = self._with_infected(0.0)
        healthy = {
            name: count for name, count in start.items() if name not in self.infected_compartments
        }

        def change(own: State) -> State:
            slopes = self._without_partners().vector_field(0.0, start | own)
            return {name: slopes[name] for name in own}

        return start | resting_state(change, healthy, boldness=1e3)

    def infection_jacobian(self, rest: State) -> Square:
        names = self.infected_compartments
        nobody, unravel = ravel_pytree([rest[name] for name in names])

        def change(infected: Float[Array, "compartment"]) -> Float[Array, "compartment"]:
            slopes = self.vector_field(0.0, rest | dict(zip(names, unravel(infected), strict=True)))
            return ravel_pytree([slopes[name] for name in names])[0]

        return jax.jacfwd(change)(nobody)

    def next_generation(self, rest: State) -> Square:
        """F V^-1, where -V is the Jacobian without contacts and F is what contacts add to it."""
        passing = self._without_partners().infection_jacobian(rest)
        return not_negative(solve(-passing.T, (self.infection_jacobian(rest) - passing).T).T)
