"""The course of an infection that passes in brief contacts, whoever makes them.

    S' = Lambda - B - mu S (+ r I in SIS),    I' = B - (delta + r) I,    R' = r I - mu R (in SIR)

B = S times the force of infection, which a subclass derives from its mixing.
"""

import abc
from typing import NamedTuple

import jax.numpy as jnp

from jmix.arrays import ByGroup, Matrix, Rate, Time, not_negative, ratio
from jmix.models.base import Model, State


class Rates(NamedTuple):
    """A model's parameters by group. None takes the default that `SIS` describes."""

    population: ByGroup
    initial_prevalence: Rate
    recovery: Rate
    removal: Rate
    infected_removal: Rate
    recruitment: Rate | None


class ContactModel(Model):
    """SIS dynamics, or SIR dynamics where `immunity` is true."""

    @property
    def immunity(self) -> bool:
        """Whether the recovered go to a class of their own."""
        return False

    @abc.abstractmethod
    def rates(self) -> Rates:
        """The parameters by group."""

    @abc.abstractmethod
    def exposure(self, time: Time, pool: ByGroup) -> Matrix:
        """beta_ij c_i p_ij: the force of infection on group i per unit of prevalence in j."""

    def force_of_infection(self, time: Time, pool: ByGroup, infected: ByGroup) -> ByGroup:
        """The rate at which a susceptible person is infected."""
        return self.exposure(time, pool) @ ratio(infected, pool)

    def pool(self, state: State) -> ByGroup:
        """T: the people who take partners."""
        return state["susceptible"] + state["infected"]

    def initial_state(self) -> State:
        rates = self.rates()
        return self._state(rates.population, rates.population * rates.initial_prevalence)

    def disease_free_state(self) -> State:
        rates = self.rates()
        people = rates.population
        if rates.recruitment is not None:
            closed = jnp.where(rates.recruitment > 0, jnp.nan, people)
            people = jnp.where(rates.removal > 0, ratio(rates.recruitment, rates.removal), closed)
        return self._state(people, jnp.zeros_like(people))

    def incidence(self, time: Time, state: State) -> ByGroup:
        force = self.force_of_infection(time, self.pool(state), state["infected"])
        return state["susceptible"] * force

    def vector_field(self, time: Time, state: State) -> State:
        rates = self.rates()
        recruitment = rates.recruitment
        if recruitment is None:
            recruitment = rates.removal * rates.population
        incidence = self.incidence(time, state)
        recovering = rates.recovery * state["infected"]
        change = {
            "susceptible": recruitment - incidence - rates.removal * state["susceptible"],
            "infected": incidence - (rates.infected_removal + rates.recovery) * state["infected"],
        }
        if self.immunity:
            change["recovered"] = recovering - rates.removal * state["recovered"]
        else:
            change["susceptible"] += recovering
        return change

    def infected(self, state: State) -> ByGroup:
        return state["infected"]

    def people(self, state: State) -> ByGroup:
        return state["susceptible"] + state["infected"] + state.get("recovered", 0)

    def next_generation(self) -> Matrix:
        """K_ij = beta_ij c_i p_ij / (delta_j + r_j); infinite where infection never ends."""
        rates = self.rates()
        exposure = not_negative(self.exposure(0.0, self.pool(self.disease_free_state())))
        leaving = rates.infected_removal + rates.recovery
        return jnp.where((leaving == 0) & (exposure > 0), jnp.inf, exposure * ratio(1.0, leaving))

    def observables(self, time: Time, state: State) -> State:
        # A compartment that has died out can end a little below 0, within the solver's tolerance.
        counts = {name: not_negative(count) for name, count in state.items()}
        return counts | {
            "prevalence": self.prevalence(counts),
            "incidence": not_negative(self.incidence(time, state)),
        }

    def _state(self, people: ByGroup, infected: ByGroup) -> State:
        state = {"susceptible": jnp.asarray(people - infected), "infected": jnp.asarray(infected)}
        if self.immunity:
            state["recovered"] = jnp.zeros_like(state["infected"])
        return state
