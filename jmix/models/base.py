"""What every epidemic model provides."""

import abc
from collections.abc import Mapping, Sequence
from typing import ClassVar

import equinox as eqx
from jaxtyping import Array, Float, Int

from jmix.arrays import ByGroup, Matrix, Scalar, Time, ratio
from jmix.parameters import Dims, check_options

# The number of people in each compartment, by name.
State = dict[str, Float[Array, "..."]]
# The names along each dimension that has them.
Labels = Mapping[str, Sequence[str]]


class Model(eqx.Module):
    """An epidemic among groups, written once and for one member.

    Both solvers, every output and all gradients derive from these methods.
    """

    # The axes of any observable that is not simply by group, or by group and partner's group.
    observable_dims: ClassVar[Mapping[str, Dims]] = {}

    def __check_init__(self) -> None:
        check_options(self)

    @abc.abstractmethod
    def sizes(self) -> dict[str, int]:
        """The length of each dimension, such as the number of groups."""

    @abc.abstractmethod
    def initial_state(self) -> State:
        """The state at time 0."""

    @abc.abstractmethod
    def vector_field(self, time: Time, state: State) -> State:
        """The state's rate of change."""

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
    def fault(self, time: Time, state: State) -> Int[Array, ""]:
        """0, or the Status of a state from which the model cannot go on."""

    @abc.abstractmethod
    def explain(self, time: Time, state: State, labels: Labels) -> str:
        """The cause of a fault, and the way out."""

    @abc.abstractmethod
    def disease_free_state(self) -> State:
        """The state at which the population rests without infection; NaN if it has none."""

    @abc.abstractmethod
    def next_generation(self) -> Matrix:
        """A non-negative matrix whose spectral radius is R0."""

    @abc.abstractmethod
    def observables(self, time: Time, state: State) -> State:
        """What can be recorded: `name` along the way, and `final_name` at the end."""

    def prevalence(self, state: State) -> Scalar:
        """The infected fraction of the whole population."""
        return ratio(self.infected(state).sum(), self.people(state).sum())
