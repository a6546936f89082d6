"""A model of your own: SEIR. own_model.toml sweeps it."""

import jax.numpy as jnp

import jmix


class SEIR(jmix.Compartments):
    transmission: float
    incubation: float
    recovery: float
    initial_prevalence: float = 1e-4

    infected_compartments = ("exposed", "infectious")

    def initial_state(self) -> dict:
        seeds, none = self.initial_prevalence * self.population, jnp.zeros_like(self.population)
        susceptible = self.population - seeds
        return {"susceptible": susceptible, "exposed": seeds, "infectious": none, "recovered": none}

    def vector_field(self, time: float, state: dict) -> dict:
        force = self.transmission * self.contacts(time, state, state["infectious"])
        infections = force * state["susceptible"]
        onsets = self.incubation * state["exposed"]
        recoveries = self.recovery * state["infectious"]
        return {
            "susceptible": -infections,
            "exposed": infections - onsets,
            "infectious": onsets - recoveries,
            "recovered": recoveries,
        }
