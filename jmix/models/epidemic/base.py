"""What a model of infection provides, beyond its vector field."""

import abc
from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jmix.arrays import ByGroup, Rate, Scalar, Time, not_negative, ratio
from jmix.models.base import Flow, State
from jmix.numerics.linear import Square
from jmix.status import Status


class Epidemic(Flow):
    """An infection among groups."""

    usual_outputs: ClassVar[tuple[str, ...]] = (
        "r0",
        "assortativity",
        "final_prevalence",
        "peak_prevalence",
        "peak_time",
        "prevalence",
    )

    @abc.abstractmethod
    def incidence(self, time: Time, state: State) -> ByGroup:
        """New infections per unit time."""

    @abc.abstractmethod
    def infected(self, state: State) -> ByGroup:
        """The number of infected people."""

    @abc.abstractmethod
    def people(self, state: State) -> ByGroup:
        """The number of people, in any compartment."""

    @abc.abstractmethod
    def disease_free_state(self) -> State:
        """The state at which the population rests without infection; NaN if it has none."""

    @abc.abstractmethod
    def widespread_state(self) -> State:
        """The people of time 0 with much infection in every group, to seek an endemic state."""

    @abc.abstractmethod
    def infection_jacobian(self, rest: State) -> Square:
        """How the infected compartments change with each other, at the disease-free state."""

    @abc.abstractmethod
    def next_generation(self, rest: State) -> Square:
        """A non-negative matrix over kinds of new case, whose spectral radius is R0."""

    def cases_by_group(self, values: Float[Array, "case"]) -> ByGroup:
        """Sum a value for each kind of new case within each group."""
        return values.reshape(-1, self.sizes()["group"]).sum(axis=0)

    def prevalence(self, state: State) -> Scalar:
        """The infected fraction of the whole population."""
        return ratio(self.infected(state).sum(), self.people(state).sum())

    def observables(self, time: Time, state: State) -> State:
        # A compartment that has died out can end a little below 0, within the solver's tolerance.
        counts = {name: not_negative(count) for name, count in state.items()}
        incidence = not_negative(self.incidence(time, state))
        return {
            "infected": self.infected(counts),
            **counts,
            "prevalence": self.prevalence(counts),
            "group_prevalence": ratio(self.infected(counts), self.people(counts)),
            "incidence": incidence,
        }

    def fault_without_infection(self, rest: State) -> Int[Array, ""]:
        """As `fault_at_rest`, for the disease-free state."""
        return self.fault_at_rest(rest)

    def fault_at_rest(self, state: State) -> Int[Array, ""]:
        """As `fault`, for a resting state that may not have been found."""
        return jnp.where(is_found(state), self.fault(0.0, state), Status.UNDEFINED_OUTPUT.value)


def is_found(state: State) -> Array:
    return jnp.all(jnp.stack([jnp.all(jnp.isfinite(count)) for count in jax.tree.leaves(state)]))


def resting_population(population: ByGroup, recruitment: Rate | None, removal: Rate) -> ByGroup:
    """Lambda / mu; the population itself where it is closed; NaN where it grows without end."""
    if recruitment is None:
        return jnp.asarray(population)
    closed = jnp.where(recruitment > 0, jnp.nan, population)
    return jnp.where(removal > 0, ratio(recruitment, removal), closed)
