"""The course of an infection that passes in brief contacts, whoever makes them.

    S' = Lambda - B - mu S (+ r I in SIS),    I' = B - (delta + r) I,    R' = r I - mu R (in SIR)

B = S times the force of infection, which a subclass derives from its mixing.
"""

import abc
import functools
from typing import ClassVar, NamedTuple

import jax.numpy as jnp

from jmix.arrays import ByGroup, Matrix, Rate, Time, not_negative, ratio
from jmix.models.base import State
from jmix.models.epidemic.base import jacobian_among, resting_population
from jmix.models.epidemic.mixed import Mixed
from jmix.numerics.linear import Square, solve
from jmix.numerics.roots import resting_state
from jmix.parameters import Path, option, replace


class Rates(NamedTuple):
    """A model's parameters by group. None takes the default that `SIS` describes."""

    population: ByGroup
    initial_prevalence: Rate
    recovery: Rate
    removal: Rate
    infected_removal: Rate
    recruitment: Rate | None


class ContactModel(Mixed):
    """SIS dynamics, to which `Immunity` adds a recovered class.

    R0 and the disease-free state have closed forms here. A user's subclass that rewrites the
    equations would inherit those of another model, so it gets them by differentiation instead.
    """

    # False once a user's subclass overrides any method, when no shortcut can be trusted.
    has_closed_forms: ClassVar[bool] = True
    infected_names: ClassVar[tuple[str, ...]] = ("infected",)

    def __init_subclass__(cls, **options: str) -> None:
        super().__init_subclass__(**options)
        own = [base for base in cls.__mro__ if not base.__module__.startswith(("jmix.", "equinox"))]
        written = {name for base in own for name in vars(base) if not name.startswith("__")}
        if any(callable(getattr(ContactModel, name, None)) for name in written):
            cls.has_closed_forms = False
        if written & {"vector_field", "incidence", "force_of_infection", "contacts"}:
            cls.has_closed_forms = False
            # With a state of its own, which compartments hold infection is not known.
            if "initial_state" not in written:
                for name in _DERIVED.keys() - written:
                    setattr(cls, name, _DERIVED[name])

    @abc.abstractmethod
    def rates(self) -> Rates:
        """The parameters by group."""

    @abc.abstractmethod
    def transmission_matrix(self) -> Matrix:
        """beta_ij, per partnership between a susceptible of group i and an infected of group j."""

    @abc.abstractmethod
    def partners(self, time: Time, state: State) -> Matrix:
        """c_i p_ij: new partners from group j, per person of group i and unit time."""

    def force_of_infection(self, time: Time, state: State) -> ByGroup:
        """The rate at which a susceptible person is infected."""
        exposure = self.transmission_matrix() * self.partners(time, state)
        return exposure @ ratio(state["infected"], self.pool(state))

    def pool(self, state: State) -> ByGroup:
        """T: the people who take partners."""
        return state["susceptible"] + state["infected"]

    def initial_state(self) -> State:
        rates = self.rates()
        return self._state(rates.population, rates.population * rates.initial_prevalence)

    def widespread_state(self) -> State:
        return self._state(self.rates().population, self.rates().population / 2)

    def disease_free_state(self) -> State:
        rates = self.rates()
        people = resting_population(rates.population, rates.recruitment, rates.removal)
        return self._state(people, jnp.zeros_like(people))

    def incidence(self, time: Time, state: State) -> ByGroup:
        return state["susceptible"] * self.force_of_infection(time, state)

    def vector_field(self, time: Time, state: State) -> State:
        incidence = self.incidence(time, state)
        return self._change(state, incidence, incidence)

    def _change(self, state: State, incidence: ByGroup, onsets: ByGroup) -> State:
        """S', I' and R', when so many are infected and so many become infectious."""
        rates = self.rates()
        recruitment = rates.recruitment
        if recruitment is None:
            recruitment = rates.removal * rates.population
        recovering = rates.recovery * state["infected"]
        change = {
            "susceptible": recruitment - incidence - rates.removal * state["susceptible"],
            "infected": onsets - (rates.infected_removal + rates.recovery) * state["infected"],
        }
        return change | self._recover(state, change, recovering)

    def _recover(self, state: State, change: State, recovering: ByGroup) -> State:
        """The rate of change of the compartment that those who recover join."""
        return {"susceptible": change["susceptible"] + recovering}

    def infected(self, state: State) -> ByGroup:
        return state["infected"]

    def people(self, state: State) -> ByGroup:
        return state["susceptible"] + state["infected"] + state.get("recovered", 0)

    def time_infectious(self) -> Rate:
        """How long a newly infected person can expect to be infectious; infinite if for ever."""
        rates = self.rates()
        return jnp.reciprocal(rates.infected_removal + rates.recovery)

    def _invasion(self, rest: State) -> tuple[Matrix, ByGroup]:
        """beta_ij c_i p_ij and delta + r, at the disease-free state."""
        rates = self.rates()
        exposure = not_negative(self.transmission_matrix() * self.partners(0.0, rest))
        return exposure, self._of_the_present(rates.infected_removal + rates.recovery, rest)

    def _of_the_present(self, leaving: Rate, rest: State) -> ByGroup:
        # A group with no one in it must not pass for the one where infection lingers longest.
        return jnp.where(self.pool(rest) > 0, leaving, jnp.max(leaving))

    def infection_jacobian(self, rest: State) -> Matrix:
        """In terms of prevalence, which changes no eigenvalue."""
        exposure, leaving = self._invasion(rest)
        return exposure - leaving * jnp.eye(len(leaving), dtype=leaving.dtype)

    def next_generation(self, rest: State) -> Matrix:
        """K_ij = beta_ij c_i p_ij / (delta_j + r_j); infinite where infection never ends."""
        exposure, leaving = self._invasion(rest)
        return jnp.where((leaving == 0) & (exposure > 0), jnp.inf, exposure * ratio(1.0, leaving))

    def _state(self, people: ByGroup, infected: ByGroup) -> State:
        return {"susceptible": jnp.asarray(people - infected), "infected": jnp.asarray(infected)}


class Immunity(ContactModel):
    """The recovered class, for one sex or two: R' = r I - mu R."""

    recovered_mix: bool = option(False, True, kw_only=True)

    def pool(self, state: State) -> ByGroup:
        return self.people(state) if self.recovered_mix else super().pool(state)

    def _recover(self, state: State, change: State, recovering: ByGroup) -> State:
        return {"recovered": recovering - self.rates().removal * state["recovered"]}

    def _state(self, people: ByGroup, infected: ByGroup) -> State:
        return super()._state(people, infected) | {"recovered": jnp.zeros_like(infected)}


def _infection_jacobian(model: ContactModel, rest: State) -> Square:
    flow = functools.partial(model.vector_field, jnp.zeros(()))
    return jacobian_among(model.infected_names, flow, rest)


def _next_generation(model: ContactModel, rest: State) -> Square:
    """F V^-1, where -V is the Jacobian with no transmission and F is what transmission adds."""
    none: dict[Path, Rate] = {
        (name,): 0 * getattr(model, name) for name in model.transmission_rules()
    }
    passing = replace(model, none).infection_jacobian(rest)
    return not_negative(solve(-passing.T, (model.infection_jacobian(rest) - passing).T).T)


def _disease_free_state(model: ContactModel) -> State:
    start = ContactModel.disease_free_state(model)
    people, flow = model.people_and_flow(start)
    healthy = {name: people[name] for name in people if name not in model.infected_names}
    return start | resting_state(flow, healthy, first_step=1e3)


# What takes the place of each closed form.
_DERIVED = {
    "infection_jacobian": _infection_jacobian,
    "next_generation": _next_generation,
    "disease_free_state": _disease_free_state,
}
