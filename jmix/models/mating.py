"""Preferential mating at one locus with two alleles."""

from dataclasses import KW_ONLY
from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Int

from jmix.arrays import ByGroup, Scalar, Time, not_negative, slack
from jmix.mixing.base import Mixing, check_mixing
from jmix.models.base import Labels, State, Stepwise
from jmix.parameters import BY_PAIR, NUMBER, parameter
from jmix.status import Status

_GENOTYPES = ("AA", "Aa", "aa")


class Mating(Stepwise, kind="mating"):
    """The frequency Z of the genotype aa from generation to generation.

    The genotypes AA, Aa and aa have frequencies x = (1 - 2q + Z, 2(q - Z), Z) and mate through
    `mixing`, usually `Dominance`. With M_ij = x_i p_ij, the next Z is M_22 / 4 + M_23 + M_33.
    q is `allele_frequency`, which mating does not change, and the first Z is `initial_recessive`.

    Random mating reaches the Hardy-Weinberg frequency q^2 in one generation:

    >>> import jmix
    >>> model = Mating(mixing=jmix.Proportionate(), allele_frequency=0.5, initial_recessive=0.5)
    >>> print(model.advance(0, model.initial_state())["recessive_homozygotes"])
    0.25
    """

    _: KW_ONLY
    mixing: Mixing
    allele_frequency: Scalar = parameter(NUMBER, low=0, high=1)
    initial_recessive: Scalar = parameter(NUMBER, low=0, high=1, initial=True)

    usual_outputs: ClassVar = (
        "final_recessive_homozygotes",
        "assortativity",
        "recessive_homozygotes",
    )
    dims: ClassVar = {"mixing": BY_PAIR}

    def __check_init__(self) -> None:
        check_mixing(self.mixing, two_sex=False)

    def sizes(self) -> dict[str, int]:
        return {"group": 3}

    def labels(self, given: Labels) -> Labels:
        return {"group": _GENOTYPES, **given}

    def placed_mixing(self) -> Mixing:
        return self.mixing

    def initial_state(self) -> State:
        return {"recessive_homozygotes": jnp.asarray(self.initial_recessive)}

    def _genotypes(self, state: State) -> ByGroup:
        q, z = self.allele_frequency, state["recessive_homozygotes"]
        return jnp.stack([1 - 2 * q + z, 2 * (q - z), z])

    def advance(self, time: Time, state: State) -> State:
        genotypes = not_negative(self._genotypes(state))
        matings = genotypes[:, None] * self.mixing.formula(genotypes, time)
        return {"recessive_homozygotes": matings[1, 1] / 4 + matings[1, 2] + matings[2, 2]}

    def fault(self, time: Time, state: State) -> Int[Array, ""]:
        genotypes = self._genotypes(state)
        # A mixing that adjusts activity would be selection, and would change q.
        supply, rounding = not_negative(genotypes), slack(genotypes)
        valid = jnp.all(jnp.abs(self.mixing.realised(supply, time) - 1) <= rounding)
        valid &= jnp.all(genotypes >= -rounding) & self.mixing.is_valid(supply, time)
        return jnp.where(valid, 0, Status.INVALID_MIXING.value)

    def explain(self, time: Time, state: State, labels: Labels) -> str:
        genotypes, q = self._genotypes(state), self.allele_frequency
        if genotypes.min() < 0:
            return (
                "With this allele frequency, initial_recessive must lie from "
                f"{max(2 * q - 1, 0):g} to {q:g}."
            )
        if self.mixing.is_valid(genotypes, time):
            return (
                "Every genotype must mate equally often. Choose a mixing that does not adjust "
                "activity."
            )
        return self.mixing.explain(genotypes, time, _GENOTYPES)

    def observables(self, time: Time, state: State) -> State:
        genotypes = not_negative(self._genotypes(state))
        return state | {
            "supply": genotypes,
            "mixing": not_negative(self.mixing.formula(genotypes, time)),
        }
