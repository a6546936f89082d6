"""SIS and SIR epidemics among groups that all may mix with each other."""

from collections.abc import Collection
from dataclasses import KW_ONLY
from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jmix.arrays import ByGroup, Matrix, Rate, Time, is_concrete
from jmix.models.base import Family, State
from jmix.models.epidemic.contact import ContactModel, Rates
from jmix.models.epidemic.groups import OneSex
from jmix.parameters import (
    BY_GROUP,
    BY_PAIR,
    NUMBER,
    SPEC_NAMES,
    Path,
    option,
    optional,
    parameter,
    replace,
)


class OneSexContact(ContactModel, OneSex):
    """The parameters and the force of infection that `SIS` and `SIR` share."""

    _: KW_ONLY
    initial_prevalence: Rate = parameter(NUMBER, BY_GROUP, low=0, high=1, initial=True)
    transmission: Float[Array, "..."] = parameter(
        NUMBER, BY_GROUP, BY_PAIR, low=0, transmission=True
    )
    recovery: Rate = parameter(NUMBER, BY_GROUP, low=0)
    removal: Rate = parameter(NUMBER, BY_GROUP, low=0, default=0.0)
    infected_removal: Rate | None = parameter(NUMBER, BY_GROUP, low=0, default=None)
    recruitment: Rate | None = optional(parameter(NUMBER, BY_GROUP, low=0), counts=True)

    has_closed_forms: ClassVar = True

    def rates(self) -> Rates:
        removal = jnp.zeros(()) if self.removal is None else self.removal
        return Rates(
            self.first_population(),
            self.initial_prevalence,
            self.recovery,
            removal,
            removal if self.infected_removal is None else self.infected_removal,
            self.recruitment,
        )

    def prepared(
        self, until: float, varied: Collection[Path] = (), moved: Collection[Path] = ()
    ) -> Self:
        # A removal that stays 0 is left out, and so the recovered do not enter their own equation.
        model = super().prepared(until, varied, moved)
        may_change = (
            ("removal",) in {*varied, *moved} or self._changes("removal") or self._strata.crossed
        )
        if may_change or not (type(self) in SPEC_NAMES and is_concrete(self.removal)):
            return model
        return model if np.any(self.removal) else replace(model, {("removal",): None})

    def _removed(self, people: ByGroup) -> ByGroup:
        return jnp.zeros_like(people) if self.removal is None else super()._removed(people)

    def on_solution(self) -> Self:
        # Where those who leave are replaced and all keep mixing, T is constant, and so is p.
        replaced = self.recruitment is None and self.infected_removal is None
        if self.has_closed_forms and replaced and self.recovered_mix:
            return self._with_pool(self.first_population())
        return self

    def r0_power(self) -> float | None:
        return 1.0 if self.has_closed_forms else None

    def output_families(self, observables: Collection[str]) -> set[Family]:
        families = super().output_families(observables)
        closed_form = (
            self.has_closed_forms
            and self.result_sizes()["group"] == 2
            and self.transmission.ndim < 2
        )
        return families | {Family.TWO_GROUP_THRESHOLD} if closed_form else families

    def transmission_matrix(self) -> Matrix:
        return self._by_pair(self.transmission)

    def force_of_infection(self, time: Time, state: State) -> ByGroup:
        if self.transmission.ndim == 2:
            return super().force_of_infection(time, state)
        return self.transmission * self.contacts(time, state, state["infected"])


class SIS(OneSexContact, kind="sis"):
    """An epidemic without immunity (Blythe, Castillo-Chavez, Palmer and co-workers).

        B_i  = c_i S_i sum_j beta_ij p_ij I_j / T_j,    T = S + I
        S_i' = Lambda_i - B_i - mu S_i + r I_i
        I_i' = B_i - (delta + r) I_i

    p follows the groups' current sizes. Every rate is one number or one for each group.

    Args:
        mixing: gives p, whose row i holds group i's partners.
        population: T at time 0.
        activity: c, new partners per person per unit time.
        initial_prevalence: the infected fraction at time 0.
        transmission: beta, per partnership. A list is by susceptible group; a matrix has the
            susceptible group in rows and the infected partner's group in columns.
        r0, r0_mixing: the R0 at time 0 in place of `transmission`, which is then solved for. In a
            sweep each member has it, or with `r0_mixing="given"` the mixing before it is varied.
        recovery: r.
        removal: mu, the rate at which uninfected people leave. Default 0.
        infected_removal: delta, the rate at which infected people leave. Default mu.
        recruitment: Lambda, new susceptible people per unit time. Default mu T(0).
        susceptibility: a factor on each group's risk of infection. Default 1. R0 leaves it out.
        imported: cases from outside per unit time, in all or by group, while all are susceptible.
            They fall as the susceptible do, and count in incidence but not in R0. Default 0.

    >>> import jmix
    >>> model = SIS(mixing=jmix.Proportionate(), population=[1000], activity=4,
    ...             initial_prevalence=0.5, transmission=0.5, recovery=0.5)
    >>> print(model.vector_field(0.0, model.initial_state())["infected"])
    [250.]
    """


class SIR(OneSexContact, kind="sir"):
    """An epidemic with lasting immunity: as `SIS`, but R_i' = r I_i - mu R_i takes the recovered.

    By default they take no more partners (T = S + I), as in the source papers. With
    `recovered_mix=True` they stay in the mixing pool (T = S + I + R), as in most SIR models today.

    `initial_immunity` is the share of each group that starts among the recovered. R0 leaves it out.

    >>> import jmix
    >>> model = SIR(mixing=jmix.Proportionate(), population=[1000], activity=4,
    ...             initial_prevalence=0.5, transmission=0.5, recovery=0.5)
    >>> print(model.vector_field(0.0, model.initial_state())["recovered"])
    [250.]
    """

    recovered_mix: bool = option(False, True, kw_only=True)

    has_immune_class: ClassVar = True
