"""Independent answers in NumPy and SciPy, and the examples that many tests share."""

from pathlib import Path

import jax
import numpy as np
from scipy.integrate import solve_ivp

ROOT = Path(__file__).parent.parent

CORE = {
    "population": [2000, 18000],
    "activity": [7, 1],
    "initial_prevalence": 0.01,
    "transmission": 0.5,
    "recovery": 2.0,
    "removal": 0.04,
    "infected_removal": 0.1,
}


def core_spec(**tables):
    spec = {
        "model": {"kind": "sis", "groups": ["core", "rest"], **CORE},
        "mixing": {"kind": "general", "affinity": [[1, 0], [0, 1]]},
        "solve": {"until": 10},
        "record": {"outputs": ["r0", "final_infected"]},
    }
    return spec | tables


def symmetric(random, *shape, low=0.0, high=1.0):
    values = random.uniform(low, high, (*shape, shape[-1]))
    return np.triu(values) + np.triu(values, 1).swapaxes(-1, -2)


def mixing(affinity, supply):
    share = np.asarray(supply) / np.sum(supply)
    unreserved = 1 - affinity @ share
    return share * (np.outer(unreserved, unreserved) / (share @ unreserved) + affinity)


def spectral_radius(matrix):
    return np.abs(np.linalg.eigvals(matrix)).max()


def integrate(slope, start, until, method="DOP853"):
    return solve_ivp(
        slope, (0, until), start, method, rtol=1e-11, atol=1e-11, dense_output=True
    ).sol


def epidemic(affinity, until, *, kind="sis", recovered_mix=False, **rates):
    """A function of time that gives S, I, R and the infections so far, as four rows."""
    rates = {name: np.asarray(value, float) for name, value in rates.items()}
    people, activity, recovery = rates["population"], rates["activity"], rates["recovery"]
    removal = rates.get("removal", 0)
    beta = rates["transmission"]
    beta = beta[:, None] if beta.ndim == 1 else beta

    def slope(time, state):
        s, i, r, _ = state.reshape(4, -1)
        pool = s + i + r * recovered_mix
        p = mixing(affinity(time) if callable(affinity) else affinity, activity * pool)
        new = activity * s * ((beta * p) @ (i / pool))
        back = recovery * i * (kind == "sis")
        return np.concatenate(
            [
                rates.get("recruitment", removal * people) - new - removal * s + back,
                new - (rates.get("infected_removal", removal) + recovery) * i,
                recovery * i - back - removal * r,
                new,
            ]
        )

    infected = people * rates["initial_prevalence"]
    path = integrate(
        slope, np.concatenate([people - infected, infected, 0 * people, 0 * people]), until
    )
    return lambda time: path(time).reshape(4, len(people), *np.shape(time))


def central_difference(function, x, direction=1.0, step=1e-5):
    return (function(x + step * direction) - function(x - step * direction)) / (2 * step)


def best_reciprocal(counts, supply):
    """The optimum of a free fit, without gradients: s_i p_ij = (n_ij + n_ji) / (l_i + l_j)."""
    share, both = supply / supply.sum(), counts + counts.T
    levels = counts.sum(axis=1) / share
    for _ in range(20_000):
        flows = both / (levels[:, None] + levels)
        levels = levels * flows.sum(axis=1) / share
    return flows / share[:, None]


def deviance(counts, p):
    seen = counts > 0
    return 2 * np.sum(
        counts[seen] * np.log(counts[seen] / (counts.sum(axis=1, keepdims=True) * p)[seen])
    )


def derivatives(function, x):
    """A JAX function's value and first three derivatives, by reverse and forward mode in turn."""
    first = jax.grad(function)
    second = jax.jacfwd(first)
    return jax.jit(lambda x: [f(x) for f in (function, first, second, jax.grad(second))])(x)
