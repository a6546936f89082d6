"""The bases of a user's own epidemic model, for one sex and for two."""

from typing import ClassVar, Self

import jax.numpy as jnp
from jaxtyping import ArrayLike, Float

from jmix.arrays import ByGroup, Matrix, Rate, Time, ratio
from jmix.mixing.base import Mixing
from jmix.mixing.two_sex import Couples, Men, TwoSexMixing, Women
from jmix.models.base import State
from jmix.models.epidemic.groups import OneSex
from jmix.models.epidemic.own import OwnEquations
from jmix.models.epidemic.sexes import TwoSexes
from jmix.parameters import BY_FEMALE_GROUP, BY_MALE_GROUP, NUMBER, Dims, replace


class _NoPartners(Mixing):
    """Stands in for the mixing to show what a model does apart from transmission."""

    def formula(self, supply: ByGroup, time: Time) -> Matrix:
        return jnp.zeros(supply.shape * 2, supply.dtype)

    def chance_of(self, supply: ByGroup, part: ByGroup, time: Time = 0.0) -> ByGroup:
        return jnp.zeros_like(part)

    def matrix(self, supply: Float[ArrayLike, "group"], time: Time = 0.0) -> Matrix:
        return self.formula(jnp.asarray(supply), time)


class _Held(_NoPartners):
    """A mixing at one supply, whatever supply it is asked about."""

    mixing: Mixing
    supply: ByGroup

    def formula(self, supply: ByGroup, time: Time) -> Matrix:
        return self.mixing.formula(self.supply, time)

    def chance_of(self, supply: ByGroup, part: ByGroup, time: Time = 0.0) -> ByGroup:
        return self.mixing.chance_of(self.supply, part, time)

    def realised(self, supply: ByGroup, time: Time = 0.0) -> Rate:
        return self.mixing.realised(self.supply, time)


class Compartments(OwnEquations, OneSex):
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

    def first_population(self) -> ByGroup:
        return self.groups().population

    def without_partners(self) -> Self:
        return replace(self, {("mixing",): _NoPartners()})

    def with_partners_held(self, time: Time, state: State) -> Self:
        return replace(self, {("mixing",): _Held(self.placed_mixing(), self.supply(state))})


class _HeldCouples(TwoSexMixing):
    """Stands in for the mixing with the partnerships that one pool of people forms."""

    formed: Couples
    pool: ByGroup

    def affinity_at(self, male_share: Men, female_share: Women, time: Time = 0.0) -> Couples:
        return jnp.zeros_like(self.formed)

    def partnerships(self, male_supply: Men, female_supply: Women, time: Time = 0.0) -> Couples:
        return self.formed


class TwoSexCompartments(OwnEquations, TwoSexes):
    """As `Compartments`, for men and women, with any two-sex mixing.

    It inherits `mixing`, `male_population`, `female_population`, `male_activity`,
    `female_activity`, `female_choice` and `balancing`, which are as in `TwoSexSIS`.

    A state's last axis holds the men's groups and then the women's, and so does `population`.
    `joined(men, women)` makes such an array from a value for each sex, and `split` undoes that.
    A field whose name begins with `male_` or `female_` is one number or a list for that sex.
    `male_to_female` and `female_to_male` are one number each, and may be left out for `r0`.

    >>> import jmix
    >>> class Mine(TwoSexCompartments):
    ...     male_to_female: float
    ...     female_to_male: float
    ...     infected_compartments = ("I",)
    ...     def initial_state(self):
    ...         return {"S": self.population / 2, "I": self.population / 2}
    ...     def vector_field(self, time, state):
    ...         risk = self.joined(self.female_to_male, self.male_to_female)
    ...         new = risk * state["S"] * self.contacts(time, state, state["I"])
    ...         return {"S": state["I"] - new, "I": new - state["I"]}
    >>> model = Mine(mixing=jmix.Ross(), male_population=[100], female_population=[100],
    ...              male_activity=2, female_activity=2, male_to_female=0.5, female_to_male=0.25)
    >>> print(model.incidence(0.0, model.initial_state()))
    [12.5 25. ]
    """

    transmission_names: ClassVar = ("transmission", "male_to_female", "female_to_male")

    @classmethod
    def shapes_of(cls, name: str) -> tuple[Dims, ...]:
        if name in ("male_to_female", "female_to_male"):
            return (NUMBER,)
        by_sex = {"male": (NUMBER, BY_MALE_GROUP), "female": (NUMBER, BY_FEMALE_GROUP)}
        return by_sex.get(name.partition("_")[0], ())

    @property
    def population(self) -> ByGroup:
        """Each group's size at time 0, with men first."""
        return self.joined(self.male_population, self.female_population)

    def first_population(self) -> ByGroup:
        return self.population

    def _pairing(self, time: Time, state: State) -> _HeldCouples:
        if isinstance(self.mixing, _HeldCouples):
            return self.mixing
        return _HeldCouples(self.partnerships_at(time, state), self.pool(state))

    def contacts(self, time: Time, state: State, people: ByGroup) -> ByGroup:
        """How often a person of each group takes a new partner from among these people.

        Only those of the other sex count. They may be weighted, as by how infectious they are.
        """
        pairing = self._pairing(time, state)
        each = ratio(1.0, pairing.pool)
        men, women = self.split(people * each)
        return each * self.joined(pairing.formed @ women, men @ pairing.formed)

    def without_partners(self) -> Self:
        none = jnp.zeros(self.male_population.shape + self.female_population.shape)
        return replace(self, {("mixing",): _HeldCouples(none, self.population)})

    def with_partners_held(self, time: Time, state: State) -> Self:
        return replace(self, {("mixing",): self._pairing(time, state)})
