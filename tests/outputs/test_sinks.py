"""What nothing reads is not solved, and a removal of 0 is left out, with no change of answer."""

import numpy as np
import pytest
import reference
from numpy.testing import assert_allclose

import jmix
from jmix.outputs.catalogue import choose_outputs
from jmix.outputs.gradients import Gradients
from jmix.outputs.recording import recordings

PEOPLE, ACTIVITY = np.array([900.0, 400]), np.array([1.5, 4])
PHI = np.array([[0.7, 0.1], [0.1, 0.4]])
GROUPS = {"population": PEOPLE, "activity": ACTIVITY, "transmission": 0.6}
RATES = {"initial_prevalence": 0.01, "recovery": 0.8}
FLOWS = {
    "compartments": {"S": {}, "I": {"start": 0.01, "infectious": 1}, "R": {}},
    "flows": [
        {"from": "S", "to": "I", "infection": 1},
        {"from": "I", "to": "R", "rate": 0.8, "name": "cures"},
    ],
}


def sir(**changes):
    return jmix.SIR(mixing=jmix.General(PHI), **GROUPS, **RATES, **changes)


def susceptible(removal, since=0):
    def slope(time, state):
        s, i = state.reshape(2, -1)
        rate = removal * (time >= since)
        new = 0.6 * ACTIVITY * s * (reference.mixing(PHI, ACTIVITY * PEOPLE) @ (i / PEOPLE))
        return np.r_[rate * (PEOPLE - s) - new, new - (0.8 + rate) * i]

    return reference.integrate(slope, np.r_[0.99 * PEOPLE, 0.01 * PEOPLE], 12)(12)[:2]


@pytest.mark.parametrize(
    ("model", "output", "solved"),
    [
        (sir(recovered_mix=True), "overall_attack_rate", "infected susceptible"),
        (sir(recovered_mix=True), "peak_prevalence", "infected recovered susceptible"),
        (sir(), "final_incidence", "infected susceptible"),
        (sir(recovered_mix=True), "final_incidence", "infected recovered susceptible"),
        # Deaths change the groups' sizes, and so the mixing reads the recovered.
        (
            sir(recovered_mix=True, infected_removal=0.1),
            "final_infected",
            "infected recovered susceptible",
        ),
        (jmix.FlowModel(mixing=jmix.General(PHI), **GROUPS, **FLOWS), "final_S", "I S"),
        (jmix.FlowModel(mixing=jmix.General(PHI), **GROUPS, **FLOWS), "final_cures", "I S cures"),
    ],
)
def test_a_sink_is_solved_only_if_it_is_read(model, output, solved):
    outputs = choose_outputs(model, [output], has_end=True, has_times=False)
    _, trajectory = recordings(model, outputs, Gradients())
    assert sorted(trajectory.initial_state().state) == solved.split()


@pytest.mark.slow
def test_a_removal_of_0_is_there_when_it_is_varied_changed_or_differentiated():
    def run(model, members, **options):
        names = ["final_susceptible"]
        return jmix.run_ensemble(model, members, 12, outputs=names, rtol=1e-10, **options)

    closed = sir(recovered_mix=True)
    assert closed.prepared(12).removal is None
    assert_allclose(run(closed, {})["final_susceptible"][0], susceptible(0), rtol=1e-7)
    varied = run(closed, {"removal": [0, 0.1]})["final_susceptible"]
    assert_allclose(varied, [susceptible(0), susceptible(0.1)], rtol=1e-7)
    later = sir(recovered_mix=True, interventions=[jmix.Intervention(5, set={"removal": 0.1})])
    assert_allclose(run(later, {})["final_susceptible"][0], susceptible(0.1, 5), rtol=1e-6)

    options = {"gradients": ["overall_attack_rate"], "with_respect_to": ["removal"]}
    attack = {"until": 12, "outputs": ["overall_attack_rate"], "rtol": 1e-11}
    slope = jmix.run_ensemble(closed, {}, **attack, **options)["d_overall_attack_rate_d_removal"]
    near = jmix.run_ensemble(closed, {"removal": [0, 1e-5, 2e-5]}, **attack)["overall_attack_rate"]
    assert_allclose(slope[0], near.values @ [-3, 4, -1] / 2e-5, rtol=1e-4)
