"""Each workload's equations, written for it by hand in Numba."""

import functools
from collections.abc import Callable
from typing import Any

import numba
import numpy as np

from benchmarks.peers import pairs_with_numba
from benchmarks.peers.dormand_prince import INNER, OPTIONS, P, ensemble_solver
from benchmarks.studies import Ages, Defaults, Pairs, ValidMixing
from benchmarks.workload import INFECTED_REMOVAL, REMOVAL, Members, States, Sweep, Workload


def products(n: int, entry: Any, vectors: int) -> Any:
    """multiply(matrix, work): a symmetric matrix times the first one or two vectors in `work`.

    They go to its third and fourth. `entry(value, work, i, j)` gives the matrix from what is
    stored. Adding four columns at a time is the form that LLVM vectorises: sums along rows are two
    to four times slower from 16 groups up.
    """
    whole = n - n % 4

    @numba.njit(**INNER)
    def multiply(matrix: Any, work: Any) -> None:
        for i in range(vectors * n):
            work[2 * n + i] = 0
        for j in range(0, whole, 4):
            a, b, c, d = work[j], work[j + 1], work[j + 2], work[j + 3]
            e, f, g, h = work[n + j], work[n + j + 1], work[n + j + 2], work[n + j + 3]
            for i in range(n):
                p = entry(matrix[np.uint64(j * n + i)], work, i, j)
                q = entry(matrix[np.uint64(j * n + n + i)], work, i, j + 1)
                r = entry(matrix[np.uint64(j * n + 2 * n + i)], work, i, j + 2)
                s = entry(matrix[np.uint64(j * n + 3 * n + i)], work, i, j + 3)
                work[2 * n + i] += p * a + q * b + r * c + s * d
                if vectors == 2:
                    work[3 * n + i] += p * e + q * f + r * g + s * h
        for j in range(whole, n):
            a, e = work[j], work[n + j]
            for i in range(n):
                p = entry(matrix[np.uint64(j * n + i)], work, i, j)
                work[2 * n + i] += p * a
                if vectors == 2:
                    work[3 * n + i] += p * e

    return multiply


@numba.njit(**INNER)
def as_stored(value: float, work: Any, i: int, j: int) -> float:
    return value


def sis(workload: Workload, **watching: Any) -> Callable[..., States]:
    n, activity, population = workload.groups, workload.activity, workload.population
    multiply = products(n, as_stored, 2)

    @numba.njit(**INNER)
    def slope(y: Any, affinity: Any, rates: Any, work: Any, out: Any) -> None:
        total = 0.0
        for i in range(n):
            work[i], work[n + i] = activity[i] * (y[i] + y[n + i]), activity[i] * y[n + i]
            total += work[i]
        scale, mean, met = 1 / total, 0.0, 0.0
        multiply(affinity, work)
        for i in range(n):
            unreserved = 1 - work[2 * n + i] * scale
            work[2 * n + i], work[3 * n + i] = unreserved, work[3 * n + i] * scale
            mean += unreserved * work[i]
            met += unreserved * work[n + i]
        met /= mean
        for i in range(n):
            new = rates[0] * activity[i] * y[i] * (work[2 * n + i] * met + work[3 * n + i])
            out[i] = REMOVAL * (population[i] - y[i]) - new + rates[1] * y[n + i]
            out[n + i] = new - (INFECTED_REMOVAL + rates[1]) * y[n + i]

    return ensemble_solver(slope, workload.start, 4 * n, **watching)


def sis_with_peak(workload: Defaults) -> Callable[..., States]:
    """Looks within a step only where prevalence turns from rising to falling."""
    n = workload.groups

    @numba.njit(**INNER)
    def totals(state: Any) -> tuple[float, float]:
        susceptible = infected = 0.0
        for i in range(n):
            susceptible, infected = susceptible + state[i], infected + state[n + i]
        return infected, susceptible + infected

    @numba.njit(**INNER)
    def watch(t: float, h: float, space: Any, out: Any) -> None:
        (ill, all_), (ill_end, all_end) = totals(space[7]), totals(space[8])
        if t == 0:
            out[-2], out[-1] = ill / all_, 0
        if ill_end > out[-2] * all_end:
            out[-2], out[-1] = ill_end / all_end, t + h
        (more, net), (more_end, net_end) = totals(space[0]), totals(space[6])
        if more * all_ <= net * ill or more_end * all_end >= net_end * ill_end:
            return
        # The dense output's polynomials for both totals, and bisection on their ratio's slope.
        a, b = space[9, :4], space[9, 4:8]
        a[:] = b[:] = 0
        for stage in range(7):
            more, net = totals(space[stage])
            for power in range(4):
                a[power] += h * P[stage, power] * more
                b[power] += h * P[stage, power] * net
        x, width, top, bottom = 0.5, 0.25, ill, all_
        for _ in range(16):
            top = ill + x * (a[0] + x * (a[1] + x * (a[2] + x * a[3])))
            bottom = all_ + x * (b[0] + x * (b[1] + x * (b[2] + x * b[3])))
            more = a[0] + x * (2 * a[1] + x * (3 * a[2] + x * 4 * a[3]))
            net = b[0] + x * (2 * b[1] + x * (3 * b[2] + x * 4 * b[3]))
            x, width = x + (width if more * bottom > net * top else -width), width / 2
        if top > out[-2] * bottom:
            out[-2], out[-1] = top / bottom, t + x * h

    return sis(workload, watch=watch, watched=2)


def sis_kept_valid(workload: ValidMixing) -> Callable[..., States]:
    n, activity, population = workload.groups, workload.activity, workload.population
    first = workload.first_share
    per_first = 1 / first

    @numba.njit(**OPTIONS)
    def prepare(affinity: Any, held: Any) -> Any:
        least = affinity[0]
        for at in range(n * n):
            least = min(least, affinity[at])
        for i in range(n):
            for j in range(n):
                held[i * n + j] = (affinity[i * n + j] - least) * first[i] * first[j]
        return held

    @numba.njit(**INNER)
    def flow(held: float, work: Any, i: int, j: int) -> float:
        return held * min(work[np.uint64(5 * n + i)], work[np.uint64(5 * n + j)])

    multiply = products(n, flow, 2)

    @numba.njit(**INNER)
    def slope(y: Any, held: Any, rates: Any, work: Any, out: Any) -> None:
        # Supplies stand for shares, since the total cancels.
        for i in range(n):
            people = y[i] + y[n + i]
            per_person = 1 / people
            work[i], work[n + i] = 1, y[n + i] * per_person
            work[4 * n + i], work[5 * n + i] = (
                y[i] * per_person,
                activity[i] * people * per_first[i],
            )
        multiply(held, work)
        spare = met = 0.0
        for i in range(n):
            left = work[2 * n + i] = work[5 * n + i] * first[i] - work[2 * n + i]
            spare += left
            met += left * work[n + i]
        met = met / spare if spare > 0 else 0.0
        for i in range(n):
            new = rates[0] * work[4 * n + i] * (work[2 * n + i] * met + work[3 * n + i])
            out[i] = REMOVAL * (population[i] - y[i]) - new + rates[1] * y[n + i]
            out[n + i] = new - (INFECTED_REMOVAL + rates[1]) * y[n + i]

    return ensemble_solver(slope, workload.start, 6 * n, prepare)


def seir(workload: Ages) -> Callable[..., States]:
    """No one joins or leaves, so p is constant and the recovered need no equation.

    The force of infection is c_i sum_j (1 + phi_ij) c_j I_j / total, which reads phi as it is
    given and so leaves nothing to prepare.
    """
    n, activity = workload.groups, workload.activity
    scale, multiply = activity / (activity @ workload.population), products(n, as_stored, 1)

    @numba.njit(**INNER)
    def slope(y: Any, affinity: Any, rates: Any, work: Any, out: Any) -> None:
        total = 0.0
        for i in range(n):
            work[i] = activity[i] * y[n + i]
            total += work[i]
        multiply(affinity, work)
        transmission, recovery, incubation = rates[0], rates[1], rates[2]
        for i in range(n):
            new = transmission * scale[i] * y[i] * (total + work[2 * n + i])
            onsets = incubation * y[2 * n + i]
            out[i], out[n + i], out[2 * n + i] = -new, onsets - recovery * y[n + i], new - onsets

    return ensemble_solver(slope, workload.start, 3 * n)


@functools.cache
def _compiled(write: Callable[[Any], Callable[..., States]], workload: Sweep) -> Any:
    return write(workload)


def build(workload: Sweep, tolerance: float) -> Callable[[Members], States]:
    names: tuple[str, ...] = ("transmission", "recovery")
    fixed: Members = {}
    if isinstance(workload, Pairs):
        solve, names = pairs_with_numba.solve, ("female_choice", "dissolution")
    elif isinstance(workload, Ages):
        solve, names = _compiled(seir, workload), (*names, "incubation")
        fixed = {name: np.asarray(value)[None] for name, value in workload.fixed.items()}
    else:
        write = {ValidMixing: sis_kept_valid, Defaults: sis_with_peak}.get(type(workload), sis)
        solve = _compiled(write, workload)

    def run(members: Members) -> States:
        given = fixed | members
        count = max(map(len, members.values()))
        rates = np.stack([np.broadcast_to(given[name], count) for name in names], axis=1)
        return solve(given["affinity"], rates, workload.times, tolerance)

    return run
