"""What a fit may vary, as maps from unconstrained numbers to mixings."""

import math
from collections.abc import Iterable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jmix.arrays import ByGroup, Matrix, Scalar
from jmix.errors import InputError
from jmix.fit.optimise import Free
from jmix.mixing.connected import Connected
from jmix.mixing.families import General
from jmix.mixing.two_sex import TwoSexGeneral
from jmix.parameters import (
    BY_COUPLE,
    BY_FEMALE_GROUP,
    BY_GROUP,
    BY_MALE_GROUP,
    BY_PAIR,
    NUMBER,
    Module,
    Path,
    find,
    free_slots,
    lookup,
    parameter,
    replace,
)


class Variable(Module):
    """One parameter, as a function of free numbers.

    A limit is a turning point of that function, a square or a sine. So it can be reached exactly,
    and an optimum there is as smooth as any other.
    """

    name: str = eqx.field(static=True)
    path: Path = eqx.field(static=True)
    shape: tuple[int, ...] = eqx.field(static=True)
    symmetric: bool = eqx.field(static=True)
    low: float = eqx.field(static=True)
    high: float = eqx.field(static=True)
    positive: bool = eqx.field(static=True)

    @property
    def slots(self) -> np.ndarray:
        """Which free number each entry takes."""
        return free_slots(self.shape, self.symmetric)

    def value(self, free: Free) -> Float[Array, "..."]:
        if self.positive:
            free = jnp.exp(free)
        elif self.high < math.inf:
            free = self.low + (self.high - self.low) * jnp.sin(free) ** 2
        elif self.low > -math.inf:
            free = self.low + free**2
        return free[self.slots]

    def free(self, value: Any) -> np.ndarray:
        """The inverse of `value`. It keeps off the limits, where every slope is 0."""
        own = self.pick(value)
        if self.positive:
            return np.log(own)
        if self.high < math.inf:
            return np.arcsin(
                np.sqrt(np.clip((own - self.low) / (self.high - self.low), 1e-3, 1 - 1e-3))
            )
        return (
            np.sqrt(np.where(own > self.low, own - self.low, 1e-3)) if self.low > -math.inf else own
        )

    def pick(self, values: Any) -> np.ndarray:
        """One of an array's entries for each free number."""
        return np.ravel(np.asarray(values))[np.unique(self.slots, return_index=True)[1]]


class Space(Module):
    """A model or a mixing, some of whose parameters are free."""

    template: Any
    variables: tuple[Variable, ...]

    @classmethod
    def of(
        cls, template: Any, names: Iterable[str], limits: tuple[float, float] | None = None
    ) -> "Space":
        """`limits` confines the affinity."""
        variables = []
        for found in (find(template, name) for name in names):
            if found.value is None:
                raise InputError(f"{found.name}: it has no value to start from. Give it one.")
            rule, shape = found.rule, np.shape(found.value)
            low, high = limits if limits and found.path[-1] == "affinity" else (rule.low, rule.high)
            variables.append(
                Variable(
                    found.name,
                    found.path,
                    shape,
                    rule.symmetric,
                    low,
                    high,
                    rule.positive,
                )
            )
        return cls(template, tuple(variables))

    def start(self) -> np.ndarray:
        return np.concatenate(
            [[], *(each.free(lookup(self.template, each.path)) for each in self.variables)]
        )

    def at(self, free: Free) -> Any:
        """The template with the values that these free numbers stand for."""
        values, used = {}, 0
        for each in self.variables:
            count = int(each.slots.max()) + 1
            values[each.path], used = each.value(free[used : used + count]), used + count
        made = replace(self.template, values)
        return made.mixing() if isinstance(made, Projective | TwoSexProjective) else made


def general_mixing(affinity: Any, links: Any, *, two_sex: bool) -> Any:
    """The mixing that an affinity stands for."""
    if two_sex:
        return TwoSexGeneral(affinity)
    return General(affinity) if links is None else Connected(links, affinity)


class Projective(Module):
    """phi = base - u v^T / t, with v = u for one sex.

    p has a finite limit as that term grows, and the best phi for several real surveys often lies
    beyond it, where t has the other sign. A search over phi itself would run off to infinity.
    """

    base: Matrix = parameter(BY_PAIR, symmetric=True)
    u: ByGroup = parameter(BY_GROUP)
    t: Scalar = parameter(NUMBER)
    links: Matrix | None

    def mixing(self) -> Any:
        return general_mixing(
            self.base - jnp.outer(self.u, self.u) / self.t, self.links, two_sex=False
        )


class TwoSexProjective(Module):
    base: Matrix = parameter(BY_COUPLE)
    u: ByGroup = parameter(BY_MALE_GROUP)
    v: ByGroup = parameter(BY_FEMALE_GROUP)
    t: Scalar = parameter(NUMBER)

    def mixing(self) -> Any:
        return TwoSexGeneral(self.base - jnp.outer(self.u, self.v) / self.t)
