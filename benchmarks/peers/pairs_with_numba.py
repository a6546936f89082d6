"""The 4 x 4 pair model under the scaled balancing rule, for the Numba solver."""

from typing import Any

import numba
import numpy as np

from benchmarks.peers.dormand_prince import INNER, OPTIONS, ensemble_solver

N = 4
PEOPLE, MEN, WOMEN = (
    np.array([1000.0, 500, 250, 125]),
    np.array([1.0, 2, 5, 12]),
    np.array([1.0, 2, 4, 10]),
)
MU, D_F, D_M, G_M, G_F, G_FM = 0.05, 20.0, 40.0, 2.0, 1.0, 0.5
# m, M, f, F, and then the pairs fm, Fm, fM, FM.
START = np.concatenate([0.99 * PEOPLE, 0.01 * PEOPLE] * 2 + [np.zeros(4 * N * N)])


@numba.njit(**INNER)
def slope(y: Any, affinity: Any, rates: Any, work: Any, out: Any) -> None:
    choice, parting = rates[0], rates[1]
    male_total = female_total = 0.0
    for i in range(N):
        men, women = y[i] + y[N + i], y[2 * N + i] + y[3 * N + i]
        work[i], work[N + i] = MEN[i] * men, WOMEN[i] * women
        work[2 * N + i], work[3 * N + i] = y[N + i] / men, y[3 * N + i] / women
        male_total, female_total = male_total + work[i], female_total + work[N + i]
        out[i] = MU * (PEOPLE[i] - y[i]) + G_M * y[N + i]
        out[N + i] = -(G_M + MU) * y[N + i]
        out[2 * N + i] = MU * (PEOPLE[i] - y[2 * N + i]) + G_F * y[3 * N + i]
        out[3 * N + i] = -(G_F + MU) * y[3 * N + i]
    total, mean = male_total * (female_total / male_total) ** choice, 0.0
    for i in range(N):
        work[i], work[N + i] = work[i] * (1 / male_total), work[N + i] * (1 / female_total)
    for i in range(N):
        his = hers = 1.0
        for j in range(N):
            his, hers = (
                his - affinity[i * N + j] * work[N + j],
                hers - affinity[j * N + i] * work[j],
            )
        work[4 * N + i], work[5 * N + i] = his, hers
        mean += his * work[i]
    freed, ending = MU + parting, 2 * MU + parting
    for i in range(N):
        for j in range(N):
            at = 4 * N + i * N + j
            fm, Fm, fM, FM = y[at], y[at + N * N], y[at + 2 * N * N], y[at + 3 * N * N]
            formed = (
                total
                * work[i]
                * work[N + j]
                * (work[4 * N + i] * work[5 * N + j] * (1 / mean) + affinity[i * N + j])
            )
            with_M, with_F = formed * work[2 * N + i], formed * work[3 * N + j]
            both = with_M * work[3 * N + j]
            out[i] += freed * (fm + Fm) - (formed - with_M)
            out[N + i] += freed * (fM + FM) - with_M
            out[2 * N + j] += freed * (fm + fM) - (formed - with_F)
            out[3 * N + j] += freed * (Fm + FM) - with_F
            out[at] = (
                formed - with_M - with_F + both + G_M * fM + G_F * Fm + G_FM * FM - ending * fm
            )
            out[at + N * N] = with_F - both + G_M * FM - (ending + D_F + G_F) * Fm
            out[at + 2 * N * N] = with_M - both + G_F * FM - (ending + D_M + G_M) * fM
            out[at + 3 * N * N] = both + D_F * Fm + D_M * fM - (ending + G_M + G_F + G_FM) * FM


solve = ensemble_solver(slope, START, 6 * N)


@numba.njit(**OPTIONS)
def change(affinity: Any, rates: Any, state: Any) -> Any:
    """The slope, as SciPy calls it."""
    out = np.empty(len(state))
    slope(state, affinity, rates, np.empty(6 * N), out)
    return out


def infected(states: np.ndarray) -> np.ndarray:
    """Infected men and then women, single or paired."""
    _, Fm, fM, FM = np.moveaxis(states[:, 4 * N :].reshape(-1, 4, N, N), 1, 0)
    return np.c_[
        states[:, N : 2 * N] + (fM + FM).sum(axis=2),
        states[:, 3 * N : 4 * N] + (Fm + FM).sum(axis=1),
    ]
