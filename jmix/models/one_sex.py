"""SIS and SIR epidemics among groups that all may mix with each other."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jmix.arrays import ByGroup, Matrix, Rate, Time, not_negative
from jmix.errors import InputError
from jmix.mixing.base import Mixing
from jmix.models.base import Labels, State
from jmix.models.contact import ContactModel, Rates
from jmix.parameters import BY_GROUP, BY_PAIR, NUMBER, option, parameter
from jmix.status import Status


class OneSex(ContactModel):
    """The parameters and the force of infection that `SIS` and `SIR` share."""

    mixing: Mixing = eqx.field(kw_only=True)
    population: ByGroup = parameter(BY_GROUP, low=0, people=True, kw_only=True)
    activity: Rate = parameter(BY_GROUP, NUMBER, low=0, kw_only=True)
    initial_prevalence: Rate = parameter(NUMBER, BY_GROUP, low=0, high=1, kw_only=True)
    transmission: Float[Array, "..."] = parameter(NUMBER, BY_GROUP, BY_PAIR, low=0, kw_only=True)
    recovery: Rate = parameter(NUMBER, BY_GROUP, low=0, kw_only=True)
    removal: Rate = parameter(NUMBER, BY_GROUP, low=0, default=0.0, kw_only=True)
    infected_removal: Rate | None = parameter(NUMBER, BY_GROUP, low=0, default=None, kw_only=True)
    recruitment: Rate | None = parameter(NUMBER, BY_GROUP, low=0, default=None, kw_only=True)

    def __check_init__(self) -> None:
        if not isinstance(self.mixing, Mixing):
            raise InputError(
                f"mixing: got {type(self.mixing).__name__}. "
                "Give a one-sex mixing, such as jmix.General(affinity)."
            )

    def sizes(self) -> dict[str, int]:
        return {"group": len(self.population)} if jnp.ndim(self.population) == 1 else {}

    def rates(self) -> Rates:
        return Rates(
            self.population,
            self.initial_prevalence,
            self.recovery,
            self.removal,
            self.removal if self.infected_removal is None else self.infected_removal,
            self.recruitment,
        )

    def supply(self, state: State) -> ByGroup:
        """The partnerships that each group offers per unit time."""
        return self.activity * self.pool(state)

    def exposure(self, time: Time, pool: ByGroup) -> Matrix:
        supply = self.activity * pool
        transmission = self.transmission
        if transmission.ndim == 1:
            transmission = transmission[:, None]
        activity = self.activity * self.mixing.realised(supply, time)
        return transmission * jnp.reshape(activity, (-1, 1)) * self.mixing.formula(supply, time)

    def force_of_infection(self, time: Time, pool: ByGroup, infected: ByGroup) -> ByGroup:
        if self.transmission.ndim == 2:
            return super().force_of_infection(time, pool, infected)
        supply = self.activity * pool
        rate = self.transmission * self.activity * self.mixing.realised(supply, time)
        return rate * self.mixing.chance_of(supply, self.activity * infected, time)

    def fault(self, time: Time, state: State) -> Int[Array, ""]:
        valid = self.mixing.is_valid(not_negative(self.supply(state)), time)
        return jnp.where(valid, 0, Status.INVALID_MIXING.value)

    def explain(self, time: Time, state: State, labels: Labels) -> str:
        return self.mixing.explain(self.supply(state), time, labels.get("group"))

    def observables(self, time: Time, state: State) -> State:
        supply = not_negative(self.supply(state))
        return super().observables(time, state) | {
            "mixing": not_negative(self.mixing.formula(supply, time)),
            "supply": supply * self.mixing.realised(supply, time),
        }


class SIS(OneSex):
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
        recovery: r.
        removal: mu, the rate at which uninfected people leave. Default 0.
        infected_removal: delta, the rate at which infected people leave. Default mu.
        recruitment: Lambda, new susceptible people per unit time. Default mu T(0).
    """


class SIR(OneSex):
    """An epidemic with lasting immunity: as `SIS`, but R_i' = r I_i - mu R_i takes the recovered.

    By default they take no more partners (T = S + I), as in the source papers. With
    `recovered_mix=True` they stay in the mixing pool (T = S + I + R), as in most SIR models today.
    """

    recovered_mix: bool = option(False, True, kw_only=True)

    @property
    def immunity(self) -> bool:
        return True

    def pool(self, state: State) -> ByGroup:
        return self.people(state) if self.recovered_mix else super().pool(state)
