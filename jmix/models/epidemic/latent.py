"""An epidemic in which the infected take a while to become infectious."""

from typing import ClassVar

import jax.numpy as jnp

from jmix.arrays import ByGroup, Matrix, Rate, Time
from jmix.models.base import State
from jmix.models.epidemic.one_sex import SIR
from jmix.numerics.linear import Square
from jmix.parameters import BY_GROUP, NUMBER, option, parameter


class SEIR(SIR, kind="seir"):
    """As `SIR`, but the newly infected are first exposed, and cannot yet pass the infection on.

        E_i' = B_i - (sigma + mu) E_i,    I_i' = sigma E_i - (delta + r) I_i

    `infected` is I, the infectious. Every prevalence counts them alone, and so does
    `initial_prevalence`: no one is exposed at time 0. `exposed` is E. Incidence and attack rates
    count people as they become exposed. The exposed take partners, and leave at the rate `removal`.

    Args:
        incubation: sigma, the rate at which the exposed become infectious.
        recovered_mix: whether the recovered go on taking partners. Here they do by default.

    >>> import jmix
    >>> model = SEIR(mixing=jmix.Proportionate(), population=[600, 400], activity=10,
    ...              initial_prevalence=1e-4, transmission=0.05, incubation=0.4, recovery=0.25)
    >>> print(f"{jmix.simulate(model)['r0']:.4f}")
    2.0000
    """

    incubation: Rate = parameter(NUMBER, BY_GROUP, positive=True, kw_only=True)
    recovered_mix: bool = option(True, False, kw_only=True)

    infected_names: ClassVar = ("exposed", "infected")

    def vector_field(self, time: Time, state: State) -> State:
        onsets = self.incubation * state["exposed"]
        incidence = self.incidence(time, state)
        exposed = incidence - onsets - self._removed(state["exposed"])
        return self._change(state, incidence, onsets) | {"exposed": exposed}

    def _surviving(self) -> Rate:
        """The share of the exposed who stay to become infectious."""
        return self.incubation / (self.incubation + self.rates().removal)

    def time_infectious(self) -> Rate:
        return self._surviving() * super().time_infectious()

    def _linearised(self, exposure: Matrix, leaving: ByGroup, rest: State) -> Square:
        """Over the exposed of each group, and then the infectious."""
        eye = jnp.eye(len(leaving), dtype=leaving.dtype)
        ending = self._of_the_present(self.incubation + self.rates().removal, rest)
        return jnp.block([[-ending * eye, exposure], [self.incubation * eye, -leaving * eye]])

    def _generations(self, exposure: Matrix, leaving: ByGroup) -> Matrix:
        return super()._generations(exposure, leaving) * self._surviving()

    def _state(self, people: ByGroup, infected: ByGroup) -> State:
        state = super()._state(people, infected)
        return state | {"exposed": jnp.zeros_like(state["infected"])}
