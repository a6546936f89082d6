"""What an epidemic can say about its mixing, whether it has one sex or two."""

import abc
from typing import TYPE_CHECKING

from jaxtyping import Array, Float

from jmix.arrays import ByGroup, Time
from jmix.mixing.base import MixingRule, check_mixing
from jmix.models.base import State
from jmix.models.epidemic.base import Epidemic

# With one sex, rows and columns are the same groups. With two, rows are men and columns women.
Table = Float[Array, "row column"]


class Mixed(Epidemic):
    """An epidemic whose groups take partners through a mixing: the base of `OneSex` and `TwoSexes`.

    Code that asks only these questions, and `two_sex`, serves both.
    """

    if TYPE_CHECKING:
        # `OneSex` and `TwoSexes` each declare the field, with the type that they take.
        mixing: MixingRule

    def __check_init__(self) -> None:
        check_mixing(self.mixing, two_sex=self.two_sex)

    @abc.abstractmethod
    def pool(self, state: State) -> ByGroup:
        """T: the people who are free to take a new partner."""

    @abc.abstractmethod
    def partnerships_at(self, time: Time, state: State) -> Table:
        """The partnerships that form between each two groups per unit time."""

    @abc.abstractmethod
    def realised_supply(self, time: Time, state: State) -> ByGroup:
        """The partnerships that each group forms per unit time."""

    def placed_mixing(self) -> MixingRule:
        """The mixing, with any of the groups' traits that it asks for filled in."""
        return self.mixing
