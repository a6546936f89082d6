"""What every one-sex mixing can do."""

import abc

import jax.numpy as jnp
from jaxtyping import ArrayLike, Float

from jmix.arrays import (
    ByGroup,
    Flag,
    Matrix,
    Rate,
    Time,
    floats,
    is_concrete,
    nan_unless,
    not_negative,
    ratio,
)
from jmix.errors import InputError
from jmix.mixing.axioms import Labels, check_supply, first_breach, obeys_axioms
from jmix.parameters import Module, check_options, check_parameters
from jmix.tracing import fresh_jit


class Mixing(Module):
    """A rule that turns the groups' supplies of partnerships into a mixing matrix p.

    p[i, j] is the fraction of row group i's partners that come from column group j. A group's
    supply is its population times its activity. A subclass defines `formula`, and overrides the
    other methods only where its structure makes them cheaper.
    """

    def __check_init__(self) -> None:
        check_options(self)

    @abc.abstractmethod
    def formula(self, supply: ByGroup, time: Time) -> Matrix:
        """p as the family's formula gives it, whether valid or not."""

    def matrix(self, supply: Float[ArrayLike, "group"], time: Time = 0.0) -> Matrix:
        """p. Where none is valid: a ValueError that says why, or NaN under jit, vmap and grad."""
        (supply,) = floats(supply)
        if supply.ndim != 1:
            raise InputError(f"supply: got shape {supply.shape}. Give one number for each group.")
        check_parameters(self, {"group": len(supply)})
        if is_concrete(supply):
            check_supply(supply)
        valid, mixing = _checked(self, supply, jnp.asarray(time, supply.dtype))
        if is_concrete(self, supply, time, valid) and not valid:
            raise InputError(self.explain(supply, time))
        return mixing

    def apply(
        self, supply: Float[ArrayLike, "group"], values: Float[ArrayLike, "group"], time: Time = 0.0
    ) -> ByGroup:
        """p @ values: the mean of `values` over each group's partners.

        The affinity families never build p for it. It checks nothing: see `is_valid`.
        """
        supply, values = floats(supply, values)
        return jnp.where(supply > 0, self.chance_of(supply, supply * values, time), 0)

    def chance_of(self, supply: ByGroup, part: ByGroup, time: Time = 0.0) -> ByGroup:
        """The chance that a partner comes from this part of the supply, such as the infected's.

        This is p @ (part / supply), the inner loop of every model. It may give any finite number
        for a group with no supply.
        """
        return self.formula(supply, time) @ ratio(part, supply)

    def realised(self, supply: ByGroup, time: Time = 0.0) -> Rate:
        """Partnerships formed for each one offered: 1, unless the family adjusts activity."""
        return jnp.ones((), jnp.result_type(supply, float))

    def is_valid(self, supply: ByGroup, time: Time = 0.0) -> Flag:
        """Whether p obeys the axioms at these supplies."""
        return obeys_axioms(self.formula(supply, time), supply * self.realised(supply, time))

    def is_smooth(self, supply: ByGroup, time: Time = 0.0) -> Flag:
        """Whether p has derivatives with respect to the family's parameters here."""
        return jnp.array(True)

    def explain(self, supply: ByGroup, time: Time = 0.0, groups: Labels = None) -> str:
        """Why there is no valid p at these supplies, and the way out."""
        realised = supply * self.realised(supply, time)
        return first_breach(self.formula(supply, time), realised, groups) or "p is not valid."


@fresh_jit
def _checked(mixing: Mixing, supply: ByGroup, time: Time) -> tuple[Flag, Matrix]:
    valid = mixing.is_valid(supply, time) & jnp.all(supply >= 0)
    return valid, nan_unless(valid, not_negative(mixing.formula(supply, time)))
