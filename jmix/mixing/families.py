"""Families of one-sex mixing that are written through their affinity."""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array

from jmix.arrays import ByGroup, Flag, Matrix, Rate, Scalar, Time, fractions, ratio
from jmix.errors import InputError
from jmix.mixing.representation import AffinityMixing
from jmix.parameters import BY_GROUP, BY_PAIR, NUMBER, parameter


class General(AffinityMixing, kind="general"):
    """Any symmetric affinity: a matrix, or a function `affinity(share, time)` that gives one."""

    affinity: Matrix | Callable[[ByGroup, Time], Matrix] = parameter(BY_PAIR, symmetric=True)

    def affinity_at(self, share: ByGroup, time: Time = 0.0) -> Matrix:
        affinity = self.affinity(share, time) if callable(self.affinity) else self.affinity
        return jnp.asarray(affinity, jnp.result_type(jnp.asarray(affinity), share))


class Proportionate(AffinityMixing, kind="proportionate"):
    """No preference: p_ij = s_j."""

    def affinity_at(self, share: ByGroup, time: Time = 0.0) -> Matrix:
        return jnp.zeros(share.shape * 2, share.dtype)

    def reserved(self, supply: ByGroup, part: ByGroup, time: Time) -> tuple[ByGroup, ByGroup]:
        return jnp.zeros_like(supply), jnp.zeros_like(supply)


class Preferred(AffinityMixing, kind="preferred"):
    """Group i keeps the `fraction` f_i of its partnerships to itself: phi_ii = f_i / s_i.

    After Nold and Sattenspiel. f = 1 is fully assortative, and f < 0 avoids one's own group.
    """

    fraction: Rate = parameter(NUMBER, BY_GROUP)

    def affinity_at(self, share: ByGroup, time: Time = 0.0) -> Matrix:
        return jnp.diag(ratio(self.fraction, share))

    def reserved(self, supply: ByGroup, part: ByGroup, time: Time) -> tuple[ByGroup, ByGroup]:
        return jnp.broadcast_to(self.fraction, supply.shape), self.fraction * ratio(part, supply)

    def formula(self, supply: ByGroup, time: Time) -> Matrix:
        if self.fraction.ndim:
            return super().formula(supply, time)
        own = jnp.eye(len(supply), dtype=supply.dtype)
        return jnp.where(supply[:, None] > 0, self._common(own, fractions(supply)), 0)

    def chance_of(self, supply: ByGroup, part: ByGroup, time: Time = 0.0) -> ByGroup:
        if self.fraction.ndim:
            return super().chance_of(supply, part, time)
        return self._common(ratio(part, supply), ratio(jnp.sum(part), jnp.sum(supply)))

    def _common(self, own: Array, at_random: Array) -> Array:
        # With one f, V cancels. So this has a derivative at f = 1, where the general form has none.
        return self.fraction * own + (1 - self.fraction) * at_random

    def is_smooth(self, supply: ByGroup, time: Time = 0.0) -> Flag:
        return super().is_smooth(supply, time) | (self.fraction.ndim == 0)

    def surely_valid(self, share: ByGroup, time: Time) -> Flag:
        return jnp.all((self.fraction >= 0) & (self.fraction <= 1))


class TwoLevel(AffinityMixing, kind="two_level"):
    """One affinity `within` a group (the diagonal of phi) and another `between` groups."""

    within: Rate = parameter(NUMBER, BY_GROUP)
    between: Scalar = parameter(NUMBER)

    def affinity_at(self, share: ByGroup, time: Time = 0.0) -> Matrix:
        own = jnp.eye(len(share), dtype=bool)
        return jnp.where(own, self.within * jnp.ones_like(share), self.between)

    def reserved(self, supply: ByGroup, part: ByGroup, time: Time) -> tuple[ByGroup, ByGroup]:
        def product(vector: ByGroup) -> ByGroup:
            return self.between * jnp.sum(vector) + (self.within - self.between) * vector

        scale = ratio(1.0, jnp.sum(supply))
        return scale * product(supply), scale * product(part)


class Seasonal(AffinityMixing, kind="seasonal"):
    """phi(t) = affinity + amplitude cos(2 pi (t - peak) / period), with both matrices symmetric."""

    affinity: Matrix = parameter(BY_PAIR, symmetric=True)
    amplitude: Matrix = parameter(BY_PAIR, symmetric=True)
    period: Scalar = parameter(NUMBER, positive=True, default=1.0)
    peak: Scalar = parameter(NUMBER, default=0.0)

    def affinity_at(self, share: ByGroup, time: Time = 0.0) -> Matrix:
        return self.affinity + self.amplitude * jnp.cos(
            2 * jnp.pi * (time - self.peak) / self.period
        )


class MostDisassortative(AffinityMixing, kind="most_disassortative"):
    """Two groups, the smaller of which takes all its partners from the larger."""

    def affinity_at(self, share: ByGroup, time: Time = 0.0) -> Matrix:
        if len(share) != 2:
            raise InputError(
                f"mixing: most disassortative mixing is defined for 2 groups, not {len(share)}. "
                "For more, see jmix.output_extremes."
            )
        return (1 - jnp.eye(2, dtype=share.dtype)) * ratio(1.0, jnp.max(share))


class Dominance(AffinityMixing, kind="dominance"):
    """Genotypes AA, Aa and aa that choose mates by phenotype, in which A is dominant."""

    dominant: Scalar = parameter(NUMBER)
    between: Scalar = parameter(NUMBER)
    recessive: Scalar = parameter(NUMBER)

    def affinity_at(self, share: ByGroup, time: Time = 0.0) -> Matrix:
        if len(share) != 3:
            raise InputError(
                f"mixing: dominance is among 3 genotypes, not {len(share)} groups. Choose another "
                "kind."
            )
        a, b, g = self.dominant, self.between, self.recessive
        return jnp.array([[a, a, b], [a, a, b], [b, b, g]])
