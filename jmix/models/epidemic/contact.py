"""The course of an infection that passes in brief contacts, whoever makes them.

    S' = Lambda - B - mu S (+ r I in SIS),    I' = B - (delta + r) I,    R' = r I - mu R (in SIR)

B = S u (lambda + m / N), for the susceptibility u, the force of infection lambda that a subclass
derives from its mixing, and m imported cases among the N people of time 0.
"""

import abc
from typing import ClassVar, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from jmix.arrays import (
    ByGroup,
    Flag,
    Matrix,
    Rate,
    Time,
    fractions,
    is_concrete,
    not_negative,
    ratio,
)
from jmix.errors import InputError
from jmix.models.base import Labels, State
from jmix.models.epidemic import subclasses
from jmix.models.epidemic.base import GivenNumbers
from jmix.models.epidemic.protection import Protected
from jmix.models.epidemic.resting import resting_population
from jmix.numerics.linear import Square
from jmix.parameters import BY_GROUP, NUMBER, SPEC_NAMES, Path, lookup, optional, parameter, replace
from jmix.status import Status

# A subclass that writes any of the first has other equations, for which the second do not hold.
_EQUATIONS = {"vector_field", "incidence", "force_of_infection", "contacts"}
_CLOSED_FORMS = {
    "disease_free_state",
    "infection_jacobian",
    "next_generation",
    "effective_next_generation",
}
_OVERFULL = (
    "initial_immunity and initial_prevalence add up to more than 1 in some group. Lower one: where "
    "all are immune, none can be infected."
)


class Rates(NamedTuple):
    """A model's parameters by group. None takes the default that `SIS` describes."""

    population: ByGroup
    initial_prevalence: Rate
    recovery: Rate
    removal: Rate
    infected_removal: Rate
    recruitment: Rate | None


class ContactModel(Protected):
    """SIS dynamics, or SIR where a subclass `has_immune_class`.

    R0 and the disease-free state have closed forms here. See `subclasses` for a user's equations.
    """

    imported: Rate | None = optional(parameter(NUMBER, BY_GROUP, low=0), neutral=0.0, counts=True)

    # It is a field where there is an immune class.
    recovered_mix = True
    infected_names: ClassVar[tuple[str, ...]] = ("infected",)
    # False once a user's subclass overrides any method, when no shortcut can be trusted.
    has_closed_forms: ClassVar[bool] = True

    _yielding: ClassVar = ("imported",)
    # What a user's subclass has written, and the closed forms that it has lost by that.
    _written: ClassVar[set[str]] = set()
    _differentiated: ClassVar[set[str]] = set()

    def __init_subclass__(cls, **options: str) -> None:
        # All that stands before the nearest built-in model is the user's, mixins included.
        super().__init_subclass__(**options)
        built_in = next(
            base for base in cls.__mro__ if base in SPEC_NAMES or vars(base).get("has_closed_forms")
        )
        added = set(cls.__mro__) - set(built_in.__mro__)
        cls._written = {name for base in added for name in vars(base) if not name.startswith("__")}
        if any(callable(getattr(built_in, name, None)) for name in cls._written):
            cls.has_closed_forms = False
        if cls._written & _EQUATIONS:
            cls._differentiated = cls._differentiated | (_CLOSED_FORMS - cls._written)

    def __check_init__(self) -> None:
        shares = self._given("initial_immunity"), self._initial_prevalence()
        if any(share is None for share in shares) or not is_concrete(shares):
            return
        # A wrong shape has a message of its own.
        shapes = {np.shape(share) for share in shares if share is not None} - {()}
        if len(shapes) < 2 and self._overfull():
            raise InputError("initial_immunity", _OVERFULL)

    def _initial_prevalence(self) -> GivenNumbers:
        # One sex and two each declare it, in its place among their own fields.
        return self.initial_prevalence  # type: ignore[attr-defined]

    def _overfull(self) -> Flag:
        assert self.initial_immunity is not None
        total = self._initial_prevalence() + self.initial_immunity
        return (total > 1 + 2 * jnp.finfo(total.dtype).eps).any()

    def fault(self, time: Time, state: State) -> Int[Array, ""]:
        fault = super().fault(time, state)
        if self._given("initial_immunity") is None:
            return fault
        return jnp.where(self._overfull(), Status.NEGATIVE_AMOUNT.value, fault)

    def explain(self, time: Time, state: State, labels: Labels) -> str:
        if self._given("initial_immunity") is not None and self._overfull():
            return _OVERFULL
        return super().explain(time, state, labels)

    @abc.abstractmethod
    def rates(self) -> Rates:
        """The parameters by group."""

    @abc.abstractmethod
    def transmission_matrix(self) -> Matrix:
        """beta_ij, per partnership between a susceptible of group i and an infected of group j."""

    def at(self, time: Time) -> Self:
        if not self._changes("imported") and not (
            self._unsplit() and "imported" in self._neutral()
        ):
            return super().at(time)
        # One number is a total, which would count once for each group if it were spread.
        ranks: dict[Path, int] = {("imported",): 0}
        for number, change in enumerate(self.interventions):
            if "imported" in change.set:
                ranks["interventions", number, "set", "imported"] = int(change.tabulated)
        share = fractions(self.rates().population)
        shared = {
            path: total[..., None] * share
            for path, rank in ranks.items()
            if (total := lookup(self, path)) is not None and total.ndim == rank
        }
        return super(ContactModel, replace(self, shared)).at(time)

    def force_from_outside(self) -> Rate | None:
        """m / N: the rate at which a wholly susceptible person becomes an imported case."""
        if (cases := self._given("imported")) is None:
            return None
        people = self.rates().population
        return ratio(cases, people if cases.ndim else people.sum())

    def at_risk(self, state: State) -> ByGroup:
        """u S: the susceptible, weighted by how easily they are infected."""
        weight = self._given("susceptibility")
        return jnp.asarray(
            state["susceptible"] if weight is None else weight * state["susceptible"]
        )

    def force_of_infection(self, time: Time, state: State) -> ByGroup:
        """The rate at which partners infect a wholly susceptible person."""
        exposure = self.transmission_matrix() * self.partners(time, state)
        return exposure @ ratio(state["infected"], self.pool(state))

    def pool(self, state: State) -> ByGroup:
        if self.has_immune_class and self.recovered_mix:
            return self.people(state)
        return self._not_recovered(state)

    def _not_recovered(self, state: State) -> ByGroup:
        return sum((state[name] for name in self.infected_names), state["susceptible"])

    def initial_state(self) -> State:
        rates = self.rates()
        state = self._state(rates.population, rates.population * rates.initial_prevalence)
        return self._immunised(state, rates.population)

    def with_lasting_immunity(self, rest: State) -> State:
        rates = self.rates()
        return self._immunised(rest, jnp.where(rates.removal > 0, 0, rates.population))

    def _immunised(self, state: State, people: ByGroup) -> State:
        """The state with the immune among these people moved to the recovered."""
        if (share := self._given("initial_immunity")) is None:
            return state
        left = not_negative(state["susceptible"] - share * people)
        return state | {"susceptible": left, "recovered": state["recovered"] + share * people}

    def widespread_state(self) -> State:
        return self._state(self.rates().population, self.rates().population / 2)

    def disease_free_state(self) -> State:
        if "disease_free_state" in self._differentiated:
            return subclasses.disease_free_state(self.wholly_susceptible())
        return self._resting()

    def _resting(self) -> State:
        rates = self.rates()
        people = resting_population(rates.population, rates.recruitment, rates.removal)
        return self._state(people, jnp.zeros_like(people))

    def incidence(self, time: Time, state: State) -> ByGroup:
        force, outside = self.force_of_infection(time, state), self.force_from_outside()
        return self.at_risk(state) * (force if outside is None else force + outside)

    def vector_field(self, time: Time, state: State) -> State:
        incidence = self.incidence(time, state)
        return self._change(state, incidence, incidence)

    def _change(self, state: State, incidence: ByGroup, onsets: ByGroup) -> State:
        """S', I' and R', when so many are infected and so many become infectious."""
        rates = self.rates()
        recruitment = rates.recruitment
        if recruitment is None:
            recruitment = self._removed(rates.population)
        recovering = rates.recovery * state["infected"]
        change = {
            "susceptible": recruitment - incidence - self._removed(state["susceptible"]),
            "infected": onsets - (rates.infected_removal + rates.recovery) * state["infected"],
        }
        if self.has_immune_class:
            return change | {"recovered": recovering - self._removed(state["recovered"])}
        return change | {"susceptible": change["susceptible"] + recovering}

    def _removed(self, people: ByGroup) -> ByGroup:
        """How many of these uninfected people leave per unit time."""
        return self.rates().removal * people

    def sink_names(self) -> tuple[str, ...]:
        return ("recovered",) if self.has_immune_class and self.has_closed_forms else ()

    def growing_names(self) -> tuple[str, ...]:
        # Growth that is taken out of only some of the infected costs steps.
        return () if subclasses.unknown_compartments(self) else self.infected_names

    def infected(self, state: State) -> ByGroup:
        return state["infected"]

    def people(self, state: State) -> ByGroup:
        return self._not_recovered(state) + state.get("recovered", 0)

    def time_infectious(self) -> Rate:
        """How long a newly infected person can expect to be infectious; infinite if for ever."""
        rates = self.rates()
        return jnp.reciprocal(rates.infected_removal + rates.recovery)

    def _exposure(self, time: Time, state: State) -> tuple[Matrix, ByGroup]:
        """beta_ij c_i p_ij and delta + r."""
        rates = self.rates()
        exposure = not_negative(self.transmission_matrix() * self.partners(time, state))
        return exposure, self._of_the_present(rates.infected_removal + rates.recovery, state)

    def _exposure_at_risk(self, time: Time, state: State) -> tuple[Matrix, ByGroup]:
        """The same, with row i times u_i S_i / T_i."""
        exposure, leaving = self._exposure(time, state)
        return ratio(self.at_risk(state), self.pool(state))[:, None] * exposure, leaving

    def _invasion(self, rest: State) -> tuple[Matrix, ByGroup]:
        """The same, for a small outbreak in the resting population."""
        if self.wholly_susceptible() is self:
            return self._exposure(0.0, rest)
        return self._exposure_at_risk(0.0, self.with_lasting_immunity(rest))

    def _of_the_present(self, leaving: Rate, rest: State) -> ByGroup:
        # A group with no one in it must not pass for the one where infection lingers longest.
        return jnp.where(self.pool(rest) > 0, leaving, jnp.max(leaving))

    def infection_jacobian(self, rest: State) -> Square:
        if "infection_jacobian" in self._differentiated:
            return subclasses.infection_jacobian(self, 0.0, self.with_lasting_immunity(rest))
        return self._linearised(*self._invasion(rest), rest)

    def _linearised(self, exposure: Matrix, leaving: ByGroup, rest: State) -> Square:
        """In terms of prevalence, which changes no eigenvalue."""
        return exposure - leaving * jnp.eye(len(leaving), dtype=leaving.dtype)

    def next_generation(self, rest: State) -> Square:
        if "next_generation" in self._differentiated:
            return subclasses.next_generation(self.wholly_susceptible(), 0.0, rest)
        return self._generations(*self._exposure(0.0, rest))

    def effective_next_generation(self, time: Time, state: State) -> Square:
        if "effective_next_generation" in self._differentiated:
            return subclasses.effective_next_generation(self, time, state)
        return self._generations(*self._exposure_at_risk(time, state))

    def _generations(self, exposure: Matrix, leaving: ByGroup) -> Matrix:
        """K_ij = beta_ij c_i p_ij / (delta_j + r_j); infinite where infection never ends."""
        return jnp.where((leaving == 0) & (exposure > 0), jnp.inf, exposure * ratio(1.0, leaving))

    def _state(self, people: ByGroup, infected: ByGroup) -> State:
        state = {"susceptible": jnp.asarray(people - infected), "infected": jnp.asarray(infected)}
        return state | {"recovered": jnp.zeros_like(infected)} if self.has_immune_class else state
