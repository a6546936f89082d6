"""A user's subclass of a built-in model gets the R0 of its own equations."""

import jax.numpy as jnp
import pytest

import jmix

GIVEN = {
    "mixing": jmix.Proportionate(),
    "population": [100],
    "activity": 8,
    "initial_prevalence": 0.01,
    "recovery": 1,
}


def test_a_force_of_infection_that_is_not_linear_in_transmission():
    class Squared(jmix.SIS):
        def force_of_infection(self, time, state):
            return self.transmission * super().force_of_infection(time, state)

    # R0 = beta^2 c / r.
    assert Squared(**GIVEN, r0=2).calibrated().transmission == pytest.approx(0.5, rel=1e-9)


def test_a_flow_that_changes_the_disease_free_state():
    class Vaccinated(jmix.SEIR):
        def vector_field(self, time, state):
            change, doses = super().vector_field(time, state), 3 * state["susceptible"]
            change["susceptible"] -= doses
            change["recovered"] += doses
            return change

    model = Vaccinated(**GIVEN, transmission=0.5, incubation=1, removal=1)
    # A quarter stay susceptible, half of the exposed survive, and infection lasts 1 / 2.
    matrix = model.next_generation(model.disease_free_state())
    assert jnp.trace(matrix) == pytest.approx(0.5 * 8 / 4 / 2 / 2, rel=1e-7)


def test_a_subclass_that_changes_no_equation_keeps_the_closed_form():
    class Named(jmix.SIR):
        def title(self):
            return "mine"

    assert Named(**GIVEN, r0=2).r0_power() == 1
