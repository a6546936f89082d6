"""What the bases of users' own epidemics share: fields, people, incidence and R0."""

import abc
import dataclasses
import functools
import inspect
import re
from collections.abc import Sequence
from typing import ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jmix.arrays import ByGroup, Time
from jmix.models.base import State
from jmix.models.epidemic import audit
from jmix.models.epidemic.base import generations, jacobian_among
from jmix.models.epidemic.mixed import Mixed
from jmix.numerics.linear import Square
from jmix.numerics.roots import resting_state
from jmix.parameters import Dims, as_transmission, parameter


def _by_group(counts: Sequence[Array]) -> ByGroup:
    totals = [count.reshape(-1, count.shape[-1]).sum(axis=0) for count in counts]
    return sum(totals[1:], totals[0])


def _written(annotation: object) -> str:
    """An annotation as it was written, which is all there is of one that is not evaluated."""
    return getattr(annotation, "__name__", str(annotation))


def _is_class_variable(annotation: object) -> bool:
    return re.match(r"(\w+\.)?ClassVar\b", _written(annotation)) is not None


def _field(kind: "type[OwnEquations]", name: str, annotation: object) -> dataclasses.Field:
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
        field = parameter(*kind.shapes_of(name), default=default, kw_only=True)
    # A default of None has a meaning that the user gave it.
    if name in kind.transmission_names and kind.takes_r0 and field.default is not None:
        return as_transmission(field)
    return field


class OwnEquations(Mixed):
    """All that follows from a user's `initial_state` and `vector_field`, for one sex or two."""

    infected_compartments: ClassVar[tuple[str, ...]] = ()
    counters: ClassVar[tuple[str, ...]] = ()
    # The fields that `r0` may take the place of without being marked.
    transmission_names: ClassVar[tuple[str, ...]] = ("transmission",)

    def __init_subclass__(cls, **options: str) -> None:
        super().__init_subclass__(**options)
        for name, annotation in inspect.get_annotations(cls).items():
            if not _is_class_variable(annotation):
                setattr(cls, name, _field(cls, name, annotation))

    @classmethod
    def shapes_of(cls, name: str) -> tuple[Dims, ...]:
        """The shapes of a field that declares none, where they are not the usual ones."""
        return ()

    @abc.abstractmethod
    def first_population(self) -> ByGroup:
        """Each group's size, as it was given."""

    @abc.abstractmethod
    def without_partners(self) -> Self:
        """The model with no transmission through the mixing."""

    @abc.abstractmethod
    def with_partners_held(self, time: Time, state: State) -> Self:
        """The model whose `contacts` stay as they are in this state."""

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

    def _jacobian(self, time: Time, state: State) -> Square:
        flow = functools.partial(self.vector_field, jnp.asarray(time, float))
        return jacobian_among(self.infected_compartments, flow, state)

    def infection_jacobian(self, rest: State) -> Square:
        return self._jacobian(0.0, rest)

    def next_generation(self, rest: State) -> Square:
        passing = self.without_partners().infection_jacobian(rest)
        return generations(self.infection_jacobian(rest), passing)

    def effective_next_generation(self, time: Time, state: State) -> Square:
        # Unless the pool is held, a further case would also dilute the others in it.
        models = self.with_partners_held(time, state), self.without_partners()
        return generations(*(model._jacobian(time, state) for model in models))
