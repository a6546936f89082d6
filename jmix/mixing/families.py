"""Families of one-sex mixing that are written through their affinity."""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, Float

from jmix.arrays import ByGroup, Flag, Matrix, Rate, Scalar, Time, ratio
from jmix.mixing.representation import AffinityMixing
from jmix.parameters import BY_GROUP, BY_PAIR, NUMBER, option, parameter


class General(AffinityMixing):
    """Any symmetric affinity: a matrix, or a function `affinity(share, time)` that gives one."""

    affinity: Matrix | Callable[[ByGroup, Time], Matrix] = parameter(BY_PAIR, symmetric=True)

    def affinity_at(self, share: ByGroup, time: Time = 0.0) -> Matrix:
        affinity = self.affinity(share, time) if callable(self.affinity) else self.affinity
        return jnp.asarray(affinity, jnp.result_type(jnp.asarray(affinity), share))


class Proportionate(AffinityMixing):
    """No preference: p_ij = s_j."""

    def affinity_at(self, share: ByGroup, time: Time = 0.0) -> Matrix:
        return jnp.zeros(share.shape * 2, share.dtype)

    def reserved(self, supply: ByGroup, part: ByGroup, time: Time) -> tuple[ByGroup, ByGroup]:
        return jnp.zeros_like(supply), jnp.zeros_like(supply)


class Preferred(AffinityMixing):
    """Group i keeps the `fraction` f_i of its partnerships to itself: phi_ii = f_i / s_i.

    After Nold and Sattenspiel. f = 1 is fully assortative, and f < 0 avoids one's own group.
    """

    fraction: Rate = parameter(NUMBER, BY_GROUP)

    def affinity_at(self, share: ByGroup, time: Time = 0.0) -> Matrix:
        return jnp.diag(ratio(self.fraction, share))

    def reserved(self, supply: ByGroup, part: ByGroup, time: Time) -> tuple[ByGroup, ByGroup]:
        return jnp.broadcast_to(self.fraction, supply.shape), self.fraction * ratio(part, supply)

    def surely_valid(self, share: ByGroup, time: Time) -> Flag:
        return jnp.all((self.fraction >= 0) & (self.fraction <= 1))


class TwoLevel(AffinityMixing):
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


Kernel = Callable[[Float[Array, "*shape"]], Float[Array, "*shape"]]
_KERNELS: dict[str, Kernel] = {
    "exponential": lambda distance: jnp.exp(-distance),
    "gaussian": lambda distance: jnp.exp(-0.5 * distance**2),
}


class LikeWithLike(AffinityMixing):
    """Affinity that falls with distance: phi_ij = strength K(|x_i - x_j| / width).

    x is each group's `position`, such as its age; by default 0, 1, 2, ... The `kernel` K is
    "exponential", exp(-d); "gaussian", exp(-d^2 / 2); or a function of your own.
    """

    width: Scalar = parameter(NUMBER, positive=True)
    strength: Scalar = parameter(NUMBER, default=1.0)
    position: ByGroup | None = parameter(BY_GROUP, default=None)
    kernel: str | Kernel = option(*_KERNELS)

    def affinity_at(self, share: ByGroup, time: Time = 0.0) -> Matrix:
        position = self.position
        if position is None:
            position = jnp.arange(len(share), dtype=share.dtype)
        kernel = self.kernel if callable(self.kernel) else _KERNELS[self.kernel]
        return self.strength * kernel(jnp.abs(position[:, None] - position) / self.width)
