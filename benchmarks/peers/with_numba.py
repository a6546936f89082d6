"""Dormand-Prince 5(4) in Numba: PI control, dense output, no allocation in the loop, all cores."""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from scipy.integrate import RK45

from benchmarks.workload import INFECTED_REMOVAL, REMOVAL, Members, States, Workload

OPTIONS: dict[str, Any] = {"fastmath": True, "error_model": "numpy"}
A = np.vstack([np.pad(RK45.A, ((0, 0), (0, 1))), RK45.B])
E, P = RK45.E, RK45.P


def ensemble_solver(slope: Any, start: np.ndarray, scratch: int) -> Any:
    """solve(affinity, rates, times, tolerance), for slope(state, affinity, rates, work, out).

    All sizes are compile-time constants, so that LLVM unrolls and vectorises the loops.
    """
    size = len(start)

    @numba.njit(**OPTIONS)
    def solve_one(
        affinity: Any, rates: Any, times: Any, tolerance: float, space: Any, work: Any, out: Any
    ) -> None:
        y, new = space[7], space[8]
        k0, k1, k2, k3, k4, k5, k6 = (
            space[0],
            space[1],
            space[2],
            space[3],
            space[4],
            space[5],
            space[6],
        )
        for i in range(size):
            y[i] = start[i]
        slope(y, affinity, rates, work, k0)
        t, h, last, saved, until = 0.0, 0.02, 1.0, 0, times[-1]
        while t < until:
            arrives = h * 1.01 >= until - t
            h = until - t if arrives else h
            for i in range(size):
                new[i] = y[i] + h * A[1, 0] * k0[i]
            slope(new, affinity, rates, work, k1)
            for i in range(size):
                new[i] = y[i] + h * (A[2, 0] * k0[i] + A[2, 1] * k1[i])
            slope(new, affinity, rates, work, k2)
            for i in range(size):
                new[i] = y[i] + h * (A[3, 0] * k0[i] + A[3, 1] * k1[i] + A[3, 2] * k2[i])
            slope(new, affinity, rates, work, k3)
            for i in range(size):
                new[i] = y[i] + h * (
                    A[4, 0] * k0[i] + A[4, 1] * k1[i] + A[4, 2] * k2[i] + A[4, 3] * k3[i]
                )
            slope(new, affinity, rates, work, k4)
            for i in range(size):
                early = A[5, 0] * k0[i] + A[5, 1] * k1[i] + A[5, 2] * k2[i]
                new[i] = y[i] + h * (early + A[5, 3] * k3[i] + A[5, 4] * k4[i])
            slope(new, affinity, rates, work, k5)
            for i in range(size):
                early = A[6, 0] * k0[i] + A[6, 2] * k2[i] + A[6, 3] * k3[i]
                new[i] = y[i] + h * (early + A[6, 4] * k4[i] + A[6, 5] * k5[i])
            slope(new, affinity, rates, work, k6)
            error = 1e-12
            for i in range(size):
                early = E[0] * k0[i] + E[2] * k2[i] + E[3] * k3[i]
                local = h * (early + E[4] * k4[i] + E[5] * k5[i] + E[6] * k6[i])
                error += (local / (tolerance * (1 + max(abs(y[i]), abs(new[i]))))) ** 2 / size
            factor = max(0.2, 0.9 * error**-0.085 * last**0.02)
            if error <= 1:
                end = until if arrives else t + h
                while saved < len(times) and times[saved] <= end:
                    x = (times[saved] - t) / h
                    for s in range(7):
                        space[9, s] = (
                            h * x * (P[s, 0] + x * (P[s, 1] + x * (P[s, 2] + x * P[s, 3])))
                        )
                    w = space[9]
                    for i in range(size):
                        early = w[0] * k0[i] + w[2] * k2[i] + w[3] * k3[i]
                        out[saved, i] = y[i] + early + w[4] * k4[i] + w[5] * k5[i] + w[6] * k6[i]
                    saved += 1
                t, last = end, error
                for i in range(size):
                    y[i], k0[i] = new[i], k6[i]
            h *= factor

    @numba.njit(parallel=True, **OPTIONS)
    def solve(affinity: Any, rates: Any, times: Any, tolerance: float) -> Any:
        out = np.empty((len(rates), len(times), size))
        for block in numba.prange((len(rates) + 15) // 16):
            space, work = np.empty((10, max(size, 7))), np.empty(scratch)
            for member in range(16 * block, min(16 * block + 16, len(rates))):
                solve_one(
                    affinity[member], rates[member], times, tolerance, space, work, out[member]
                )
        return out

    return solve


def build(workload: Workload, tolerance: float) -> Callable[[Members], States]:
    n, activity, population = workload.groups, workload.activity, workload.population

    @numba.njit(inline="always", **OPTIONS)
    def slope(y: Any, affinity: Any, rates: Any, work: Any, out: Any) -> None:
        total = 0.0
        for i in range(n):
            work[i], work[n + i] = activity[i] * (y[i] + y[n + i]), activity[i] * y[n + i]
            total += work[i]
        scale, mean, met = 1 / total, 0.0, 0.0
        for i in range(n):
            reserved = chosen = 0.0
            for j in range(n):
                reserved += affinity[i, j] * work[j]
                chosen += affinity[i, j] * work[n + j]
            unreserved = 1 - reserved * scale
            work[2 * n + i], work[3 * n + i] = unreserved, chosen * scale
            mean += unreserved * work[i]
            met += unreserved * work[n + i]
        met /= mean
        for i in range(n):
            new = rates[0] * activity[i] * y[i] * (work[2 * n + i] * met + work[3 * n + i])
            out[i] = REMOVAL * (population[i] - y[i]) - new + rates[1] * y[n + i]
            out[n + i] = new - (INFECTED_REMOVAL + rates[1]) * y[n + i]

    solve = ensemble_solver(slope, workload.start, 4 * n)

    def run(members: Members) -> States:
        rates = np.stack([members["transmission"], members["recovery"]], axis=1)
        return solve(members["affinity"], rates, workload.times, tolerance)

    return run
