"""SciPy's odeint in a loop, on all cores."""

import functools
from collections.abc import Callable

import numpy as np
from scipy.integrate import odeint

from benchmarks.harness import pool
from benchmarks.workload import Members, States, Sweep


def solve_one(workload: Sweep, tolerance: float, member: Members) -> np.ndarray:
    slope, times = workload.field(np, **member), [0, *workload.times]
    options = {"rtol": tolerance, "atol": tolerance, "mxstep": 10**5}
    return odeint(lambda state, _: slope(state), workload.start, times, **options)[1:]


def one_by_one(members: Members) -> list[Members]:
    return [dict(zip(members, own, strict=True)) for own in zip(*members.values(), strict=True)]


def build(workload: Sweep, tolerance: float) -> Callable[[Members], States]:
    one = functools.partial(solve_one, workload, tolerance)
    return lambda members: np.array(list(pool().map(one, one_by_one(members), chunksize=16)))
