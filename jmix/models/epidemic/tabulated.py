"""The course of an epidemic whose compartments and flows are given as a table."""

import abc
import dataclasses
import functools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Int

from jmix.arrays import ByGroup, Matrix, Rate, Time, larger, not_negative, ratio, slack
from jmix.errors import InputError
from jmix.models.base import Labels, State
from jmix.models.epidemic.base import Epidemic
from jmix.models.epidemic.infectious_time import along_the_course, for_any_flows, for_ever
from jmix.models.epidemic.resting import jacobian_among, rest_from
from jmix.models.epidemic.scope import Scope
from jmix.models.epidemic.transfers import Ledger, Size, Stages, added, all_stages, in_first_stage
from jmix.numerics.linear import Square
from jmix.parameters import BY_GROUP, NUMBER, Declared, Path, Rule, as_numbers, rules_of
from jmix.spec import flow_keys
from jmix.spec.flows import KEYS, FlowTable, Transfer, names_in
from jmix.status import Status

PARAMETER = Rule((NUMBER, BY_GROUP))


def _declare(model: "Tabulated", path: Path) -> Iterator[Declared]:
    table = model.table
    later = {name for f in table.formulas() if not f.key.endswith(".start") for name in f.names}
    at_start = {name for each in table.compartments for name in names_in(each.start)}
    for name, value in model.parameters.items():
        rule = dataclasses.replace(PARAMETER, initial=name in at_start - later)
        yield Declared((*path, name), rule, value, alias=name)


class Tabulated(Epidemic):
    """The course of infection, from a `FlowTable`."""

    table: FlowTable = eqx.field(static=True, kw_only=True, metadata={"keys": KEYS})
    parameters: dict[str, Rate] = eqx.field(
        default_factory=dict, kw_only=True, metadata={"declare": _declare}
    )

    # R0 leaves out those who start elsewhere, and a small outbreak does not.
    r0_is_threshold: ClassVar = False
    # The keys of [model] that a formula may read.
    _readable: ClassVar[tuple[str, ...]] = ("transmission",)

    def __init__(
        self,
        *,
        flows: Sequence[Mapping[str, object]],
        compartments: Mapping[str, Mapping[str, object]],
        observables: Mapping[str, object] | None = None,
        parameters: Mapping[str, ArrayLike] | None = None,
        **others: Any,
    ) -> None:
        given = flow_keys.named("parameters", parameters or {}, flow_keys.MOST_NAMES)
        others["parameters"] = {name: as_numbers(value) for name, value in given.items()}
        others["table"] = flow_keys.parse_table(flows, compartments, observables)
        for field in dataclasses.fields(self):
            if (value := others.pop(field.name, field.default)) is dataclasses.MISSING:
                raise TypeError(f"{type(self).__name__} needs the argument {field.name!r}")
            setattr(self, field.name, value)
        if others:
            raise TypeError(f"{type(self).__name__} has no argument {min(others)!r}")

    def __check_init__(self) -> None:
        keys = [*rules_of(type(self)), "mixing", "interventions"]
        self.table.check_names(self.parameters, keys, self._readable)

    @abc.abstractmethod
    def transmission_matrix(self) -> Matrix:
        """beta_ij, per partnership between a susceptible of group i and an infected of group j."""

    @abc.abstractmethod
    def _force(self, time: Time, state: State, infectious: ByGroup) -> ByGroup:
        """The force of infection from these people, who are weighted by how infectious they are."""

    @abc.abstractmethod
    def _older(self, people: Stages) -> Stages:
        """What each group receives when these people move on to the next."""

    def _key(self, name: str) -> Rate | None:
        """One of the model's own numbers, as a formula reads it."""
        return getattr(self, name)

    def _scope(self, time: Time, state: State) -> Scope:
        people, strata = self.first_population(), self.applied_strata
        return Scope(self.table, self.parameters, people, self._key, strata, time, state)

    def _sizes(self, scope: Scope, force: ByGroup | None) -> list[tuple[Transfer, Size]]:
        """The size of each flow. Without a force there are no infections and no imported cases."""
        sizes: list[tuple[Transfer, Size]] = []
        for flow in self.table.transfers:
            size = scope.size(flow)
            if flow.way == "infection":
                sizes += [] if force is None else [(flow, size * force)]
            elif force is not None or not self.table.is_import(flow):
                sizes.append((flow, size))
        return sizes

    def _infectious(self, scope: Scope) -> ByGroup:
        return added(
            scope.infectiousness(each) * all_stages(scope.state[each.name])
            for each in self.table.infectious
        )

    def _ledger(self, time: Time, state: State, *, limited: bool = True) -> Ledger:
        scope = self._scope(time, state)
        sizes = self._sizes(scope, self._force(time, state, self._infectious(scope)))
        population = self.first_population() if limited else None
        return Ledger(self.table, state, sizes, self._older, population)

    def vector_field(self, time: Time, state: State) -> State:
        return self._ledger(time, state).change()

    def incidence(self, time: Time, state: State) -> ByGroup:
        moved, is_import = self._ledger(time, state).moved, self.table.is_import
        return added(x for flow, x in moved if flow.way == "infection" or is_import(flow))

    def _in(self, state: State, names: Iterable[str]) -> ByGroup:
        return added(all_stages(state[name]) for name in names)

    def people(self, state: State) -> ByGroup:
        return self._in(state, self.table.by_name)

    def pool(self, state: State) -> ByGroup:
        return self._in(state, (each.name for each in self.table.compartments if each.mixes))

    def infected(self, state: State) -> ByGroup:
        return self._in(state, (each.name for each in self.table.infectious))

    def growing_names(self) -> tuple[str, ...]:
        return self.table.infected

    def sink_names(self) -> tuple[str, ...]:
        moving = {*self.table.infected, *(flow.source for flow in self.table.transfers)}
        return (*(name for name in self.table.by_name if name not in moving), *self.table.counters)

    def counter_names(self) -> tuple[str, ...]:
        return self.table.counters

    def unresting_names(self) -> tuple[str, ...]:
        return self.table.unresting

    def counts_people(self, name: str) -> bool:
        is_formula = name in dict(self.table.observables)
        return name in self.table.of_people if is_formula else super().counts_people(name)

    def given_names(self) -> dict[str, str]:
        names = {name: f"parameters.{name}" for name in self.parameters}
        return names | {name: key for name, key, _ in self.table.outputs()}

    def observables(self, time: Time, state: State) -> State:
        seen, by_name = super().observables(time, state), self.table.by_name
        scope = self._scope(time, {name: seen[name] for name in state})
        given = {
            name: jnp.asarray(scope.observable(name), float) for name, _ in self.table.observables
        }
        return seen | {name: all_stages(seen[name]) for name in by_name} | given

    def _state(self, shares: Mapping[str, Size]) -> State:
        """The state with these shares of each group, and the rest in the first compartment."""
        people, by_name = jnp.asarray(self.first_population()), self.table.by_name
        shares = {next(iter(by_name)): not_negative(1 - added(shares.values())), **shares}
        state = {
            name: in_first_stage(people * shares.get(name, 0.0), each.stages)
            for name, each in by_name.items()
        }
        return state | dict.fromkeys(self.table.counters, jnp.zeros_like(people))

    def _starts(self) -> dict[str, Size]:
        scope, by_name = self._scope(0.0, {}), self.table.by_name
        given = {name: each.start for name, each in by_name.items() if each.start is not None}
        return {name: scope.amount(x, f"compartments.{name}.start") for name, x in given.items()}

    def initial_state(self) -> State:
        return self._state(self._starts())

    def disease_free_state(self) -> State:
        """The state to which R0 refers, with everyone in the first compartment."""
        return self._state({})

    def _healthy_starts(self) -> dict[str, Size]:
        return {name: x for name, x in self._starts().items() if name not in self.table.infected}

    def widespread_state(self) -> State:
        starts, infected = self._healthy_starts(), self.table.infected
        each = (1 - added(starts.values())) / (2 * len(infected))
        return self._state(starts | dict.fromkeys(infected, each))

    def with_lasting_immunity(self, rest: State) -> State:
        """Where the people of time 0 come to rest, with the infected cured and no further case."""
        self.table.check_rest_can_be_found()

        def change(time: Time, state: State) -> State:
            sizes = self._sizes(self._scope(time, state), None)
            return Ledger(self.table, state, sizes, self._older, self.first_population()).change()

        start = self._state(self._healthy_starts())
        return rest_from(self, start, self.table.infected, 1e3, vector_field=change)

    def infection_jacobian(self, rest: State) -> Square:
        def change(state: State) -> State:
            return self._ledger(0.0, state, limited=False).change()

        return jacobian_among(self.table.infected, change, self.with_lasting_immunity(rest))

    def next_generation(self, rest: State) -> Square:
        return self.effective_next_generation(0.0, rest)

    def effective_next_generation(self, time: Time, state: State) -> Square:
        """From the force of infection in each group to the force that its cases go on to exert.

        All infection passes through that one vector, so this has the eigenvalues of F V^-1 with a
        row for each group, however many stages there are.
        """
        scope, course = self._scope(time, state), self.table.course
        if course:
            times = along_the_course(scope, course)
        else:
            times = for_any_flows(scope, functools.partial(self._scope, time), self._older)
        caused = added(
            scope.size(flow) * all_stages(state[str(flow.source)]) * times[flow.target]
            for flow in self.table.infections
            if flow.target in times
        )
        exposure = not_negative(self.transmission_matrix() * self.partners(time, state))
        exposure = exposure * ratio(1.0, self.pool(state))
        matrix = exposure @ caused if caused.ndim == 2 else exposure * caused
        return jnp.where(matrix > for_ever() ** 0.75, jnp.inf, matrix)

    def _power(self, degree: float) -> float | None:
        read = {name for formula in self.table.formulas() for name in formula.names}
        return None if read & set(self.unknowns()) else degree

    def _margins(self, time: Time, state: State) -> dict[str, Size]:
        """What may not be negative, by its key. What the starts leave over has none."""
        scope = self._scope(time, {name: larger(x, 0) for name, x in state.items()})
        formulas = (each for each in self.table.formulas() if not each.key.startswith("observ"))
        margins = {each.key: scope.amount(each) for each in formulas if each.names}
        return margins | {"": 1 - added(self._starts().values())}

    def fault(self, time: Time, state: State) -> Int[Array, ""]:
        fault = super().fault(time, state)
        for key, margin in self._margins(time, state).items():
            status = Status.NEGATIVE_RATE if key else Status.NEGATIVE_AMOUNT
            fault = jnp.where(_is_sound(margin), fault, status.value)
        return fault

    def refusal(self, time: Time, state: State) -> InputError | None:
        for key, margin in self._margins(time, state).items():
            if not _is_sound(margin):
                least = float(np.min(np.where(np.isinf(margin), np.nan, margin)))
                return flow_keys.negative(key, least) if key else self.table.overfull(1 - least)
        return None

    def explain(self, time: Time, state: State, labels: Labels) -> str:
        return str(self.refusal(time, state) or super().explain(time, state, labels))


def _is_sound(value: Size) -> Array:
    value = jnp.asarray(value, float)
    return jnp.all((value >= -1e-2 * slack(value)) & (value < jnp.inf))
