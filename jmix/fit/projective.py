"""Searching for one phi that fits several surveys, on a path that may pass through infinity.

One survey fixes phi only up to a term u u^T / t: with any such term added, some phi gives the same
p at that survey's shares. Surveys at other shares tell these apart, but only weakly, and p has a
finite limit as the term grows. The best phi for real surveys often lies beyond that limit, where t
has the other sign.

A search over the entries of phi cannot get there. It follows the slope as they grow without bound,
and stops at no optimum. So the search is over base, u and t in

    phi = base - u v^T / t,    with v = u for one sex.

Infinity is then the ordinary point t = 0, and a step can cross it. There are more numbers than phi
has entries, which does no harm, since only phi is reported.
"""

import abc

import jax.numpy as jnp
from jaxtyping import ArrayLike

from jmix.arrays import ByGroup, Matrix, Scalar
from jmix.mixing.base import Mixing
from jmix.mixing.connected import Connected
from jmix.mixing.families import General
from jmix.mixing.two_sex import Couples, Men, TwoSexGeneral, TwoSexMixing, Women
from jmix.parameters import BY_COUPLE, BY_GROUP, BY_PAIR, NUMBER, Module, parameter

EitherMixing = Mixing | TwoSexMixing


def general_mixing(affinity: ArrayLike, links: ArrayLike | None, *, two_sex: bool) -> EitherMixing:
    """The mixing that an affinity stands for."""
    if two_sex:
        return TwoSexGeneral(affinity)
    return General(affinity) if links is None else Connected(links, affinity)


class Projective(Module):
    """The numbers that a search varies in place of phi."""

    @abc.abstractmethod
    def mixing(self) -> EitherMixing:
        """The mixing of the phi that they stand for."""


class OneSexProjective(Projective):
    base: Matrix = parameter(BY_PAIR, symmetric=True)
    u: ByGroup = parameter(BY_GROUP)
    t: Scalar = parameter(NUMBER)
    links: Matrix | None

    def mixing(self) -> EitherMixing:
        affinity = self.base - jnp.outer(self.u, self.u) / self.t
        return general_mixing(affinity, self.links, two_sex=False)


class TwoSexProjective(Projective):
    base: Couples = parameter(BY_COUPLE)
    u: Men = parameter(("male_group",))
    v: Women = parameter(("female_group",))
    t: Scalar = parameter(NUMBER)

    def mixing(self) -> EitherMixing:
        return TwoSexGeneral(self.base - jnp.outer(self.u, self.v) / self.t)
