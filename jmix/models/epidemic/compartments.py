"""The base of a user's own epidemic model."""

import dataclasses
import functools
import inspect
import re
from collections.abc import Sequence
from typing import ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jmix.arrays import ByGroup, Matrix, Time, not_negative
from jmix.mixing.base import Mixing
from jmix.models.base import State
from jmix.models.epidemic import audit
from jmix.models.epidemic.base import jacobian_among
from jmix.models.epidemic.groups import OneSex
from jmix.numerics.linear import Square, solve
from jmix.numerics.roots import resting_state
from jmix.parameters import as_transmission, parameter, replace


class _NoPartners(Mixing):
    """Stands in for the mixing to show what a model does apart from transmission."""

    def formula(self, supply: ByGroup, time: Time) -> Matrix:
        return jnp.zeros(supply.shape * 2, supply.dtype)

    def chance_of(self, supply: ByGroup, part: ByGroup, time: Time = 0.0) -> ByGroup:
        return jnp.zeros_like(part)

    def matrix(self, supply: Float[ArrayLike, "group"], time: Time = 0.0) -> Matrix:
        return self.formula(jnp.asarray(supply), time)


def _by_group(counts: Sequence[Array]) -> ByGroup:
    totals = [count.reshape(-1, count.shape[-1]).sum(axis=0) for count in counts]
    return sum(totals[1:], totals[0])


def _written(annotation: object) -> str:
    """An annotation as it was written, which is all there is of one that is not evaluated."""
    return getattr(annotation, "__name__", str(annotation))


def _is_class_variable(annotation: object) -> bool:
    return re.match(r"(\w+\.)?ClassVar\b", _written(annotation)) is not None


def _field(kind: "type[Compartments]", name: str, annotation: object) -> dataclasses.Field:
    """The field that a line in a user's class stands for."""
    default = vars(kind).get(name, dataclasses.MISSING)
    declaration = name == "infected_compartments" or (
        name == "counters" and isinstance(default, tuple)
    )
    if isinstance(default, dataclasses.Field):
        field = default
        field.kw_only = True
    elif declaration or _written(annotation) in ("int", "bool", "str"):
        field = eqx.field(default=default, kw_only=True, static=True)
    else:
        field = parameter(default=default, kw_only=True)
    # A default of None has a meaning that the user gave it.
    if name == "transmission" and kind.takes_r0 and field.default is not None:
        return as_transmission(field)
    return field


class Compartments(OneSex):
    """Subclass this for a model of your own. It inherits `mixing`, `population` and `activity`.

    Declare each parameter as a field, name the `infected_compartments`, and write `initial_state`
    and `vector_field` in JAX. A state is a dict of arrays whose last axis is the group, with the
    susceptible first. Get the force of infection from `contacts`: jmix finds incidence and R0 by
    comparing the model with itself without contacts. Override `pool` if not all take partners.

    Name any running totals in the state, such as cases so far, as `counters`: they are not people.
    A field named `transmission` may be left out for `r0`. Fields annotated as int, bool or str set
    the model's structure. All others may vary in a sweep.

    >>> import jmix
    >>> class Mine(Compartments):
    ...     transmission: float
    ...     infected_compartments = ("I",)
    ...     def initial_state(self):
    ...         return {"S": self.population / 2, "I": self.population / 2}
    ...     def vector_field(self, time, state):
    ...         new = self.transmission * state["S"] * self.contacts(time, state, state["I"])
    ...         return {"S": state["I"] - new, "I": new - state["I"]}
    >>> model = Mine(mixing=jmix.Proportionate(), population=[1000], activity=4, transmission=0.5)
    >>> print(model.incidence(0.0, model.initial_state()))
    [500.]
    """

    infected_compartments: ClassVar[tuple[str, ...]] = ()
    counters: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls, **options: str) -> None:
        super().__init_subclass__(**options)
        for name, annotation in inspect.get_annotations(cls).items():
            if not _is_class_variable(annotation):
                setattr(cls, name, _field(cls, name, annotation))

    def counter_names(self) -> tuple[str, ...]:
        # A model may have a parameter or a method of this name, which declares nothing.
        return tuple(self.counters) if isinstance(self.counters, tuple | list) else ()

    def at(self, time: Time) -> Self:
        # A NumPy array cannot be indexed by a traced time.
        return jax.tree.map(lambda x: jnp.asarray(x) if eqx.is_array(x) else x, super().at(time))

    def check_equations(self) -> None:
        """Refuse a state or a vector field that has not the form described above."""
        super().check_equations()
        model = self.with_transmission()
        audit.check_form(model)
        audit.check_interventions(model)
        audit.check_people(model)

    def check_r0_means_something(self) -> None:
        audit.check_r0(self.with_transmission(), aimed_at=bool(self.unknowns()))

    def pool(self, state: State) -> ByGroup:
        return self.people(state)

    def people(self, state: State) -> ByGroup:
        return _by_group([state[name] for name in sorted(state.keys() - set(self.counter_names()))])

    def susceptible_name(self) -> str:
        """The first compartment that holds uninfected people."""
        others = (*self.infected_compartments, *self.counter_names())
        return next(name for name in self.initial_state() if name not in others)

    def infected(self, state: State) -> ByGroup:
        return _by_group([state[name] for name in self.infected_compartments])

    def without_partners(self) -> Self:
        """The model with no transmission through the mixing."""
        return replace(self, {("mixing",): _NoPartners()})

    def incidence(self, time: Time, state: State) -> ByGroup:
        return self.infected(self.vector_field(time, state)) - self.infected(
            self.without_partners().vector_field(time, state)
        )

    def with_infected(self, fraction: float) -> State:
        """The people of time 0, with this fraction of the infected and susceptible infected."""
        state = self.initial_state()
        first = self.susceptible_name()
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
        return self.with_infected(0.5)

    def disease_free_state(self) -> State:
        start = self.with_infected(0.0)
        people, change = self.without_partners().people_and_flow(start)
        healthy = {name: people[name] for name in people if name not in self.infected_compartments}
        return start | resting_state(change, healthy, first_step=1e3)

    def infection_jacobian(self, rest: State) -> Square:
        flow = functools.partial(self.vector_field, jnp.zeros(()))
        return jacobian_among(self.infected_compartments, flow, rest)

    def next_generation(self, rest: State) -> Square:
        """F V^-1, where -V is the Jacobian without contacts and F is what contacts add to it."""
        passing = self.without_partners().infection_jacobian(rest)
        return not_negative(solve(-passing.T, (self.infection_jacobian(rest) - passing).T).T)
