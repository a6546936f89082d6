import numpy as np
import reference
from numpy.testing import assert_allclose

import jmix
from jmix.models.epidemic.latent import SEIR

PEOPLE, ACTIVITY = np.array([900.0, 400, 150]), np.array([1.5, 4, 11])
PHI = reference.symmetric(np.random.default_rng(3), 3)
ONSET, REMOVAL, DYING = np.array([0.5, 1, 2]), np.array([0.02, 0.1, 0.05]), 0.15


def test_seir_with_removal_against_scipy():
    model = SEIR(
        mixing=jmix.General(PHI),
        population=PEOPLE,
        activity=ACTIVITY,
        initial_prevalence=0.01,
        transmission=0.6,
        incubation=ONSET,
        recovery=1.2,
        removal=REMOVAL,
        infected_removal=DYING,
    )
    names = ["r0", "growth_rate", "final_exposed", "final_prevalence", "endemic_infected"]
    result = jmix.run_ensemble(model, {}, 6, outputs=names, rtol=1e-10).isel(member=0)

    def exposure(people):
        return 0.6 * ACTIVITY[:, None] * reference.mixing(PHI, ACTIVITY * people)

    def slope(time, state):
        s, e, i, r = state.reshape(4, -1)
        people = s + e + i + r
        new = s * (exposure(people) @ (i / people))
        return np.r_[
            REMOVAL * (PEOPLE - s) - new,
            new - (ONSET + REMOVAL) * e,
            ONSET * e - (1.2 + DYING) * i,
            1.2 * i - REMOVAL * r,
        ]

    none = np.zeros(3)
    path = reference.integrate(slope, np.r_[0.99 * PEOPLE, none, 0.01 * PEOPLE, none], 2000)
    early, late = path(6).reshape(4, -1), path(2000).reshape(4, -1)
    assert_allclose(result["final_exposed"], early[1], rtol=1e-7)
    assert_allclose(result["final_prevalence"], early[2].sum() / early.sum(), rtol=1e-7)
    assert_allclose(result["endemic_infected"], late[2], rtol=1e-6)

    empty = np.zeros((3, 3))
    new = np.block([[empty, exposure(PEOPLE) * PEOPLE[:, None] / PEOPLE], [empty, empty]])
    passing = np.block(
        [[np.diag(ONSET + REMOVAL), empty], [-np.diag(ONSET), (1.2 + DYING) * np.eye(3)]]
    )
    assert_allclose(result["r0"], reference.spectral_radius(new @ np.linalg.inv(passing)))
    assert_allclose(result["growth_rate"], np.linalg.eigvals(new - passing).real.max())
