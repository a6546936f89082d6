"""A two-sex model of your own: HIV with stages. hiv.toml sweeps it."""

import jax.numpy as jnp

import jmix


class HIV(jmix.TwoSexCompartments):
    # The chance of infection in one partnership, at an infectiousness of 1.
    male_to_female: float
    female_to_male: float
    # Each stage's mean length, and its infectiousness. The last stage ends in death.
    duration: float = jmix.parameter(("stage",), positive=True)
    infectiousness: float = jmix.parameter(("stage",), low=0)
    # The rate at which people stop taking partners. As many start as keep a healthy group's size.
    removal: float = jmix.parameter(low=0)
    initial_prevalence: float = jmix.parameter(low=0, high=1, initial=True, default=1e-3)

    infected_compartments = ("stages",)
    counters = ("deaths",)

    def initial_state(self) -> dict:
        seeds = self.initial_prevalence * self.population
        stages = jnp.zeros((len(self.duration), len(seeds))).at[0].set(seeds)
        return {"susceptible": self.population - seeds, "stages": stages, "deaths": 0.0}

    def vector_field(self, time: float, state: dict) -> dict:
        susceptible, stages = state["susceptible"], state["stages"]
        risk = self.joined(self.female_to_male, self.male_to_female)
        infections = risk * susceptible * self.contacts(time, state, self.infectiousness @ stages)
        leaving = stages / self.duration[:, None]
        entering = jnp.concatenate([infections[None], leaving[:-1]])
        return {
            "susceptible": self.removal * (self.population - susceptible) - infections,
            "stages": entering - leaving - self.removal * stages,
            "deaths": leaving[-1].sum(),
        }
