"""SciPy's odeint in a loop, with one process for each core."""

import functools
import multiprocessing
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np
from scipy.integrate import odeint

from benchmarks.workload import Members, States, Workload
from jmix.solve.workers import cores


def _one(workload: Workload, tolerance: float, *parameters: Any) -> np.ndarray:
    def slope(state: np.ndarray, time: float) -> np.ndarray:
        return workload.slope(np, state, *parameters)

    times = [0, *workload.times]
    return odeint(slope, workload.start, times, rtol=tolerance, atol=tolerance, mxstep=10**5)[1:]


@functools.cache
def pool() -> ProcessPoolExecutor:
    return ProcessPoolExecutor(cores(), multiprocessing.get_context("spawn"))


def build(workload: Workload, tolerance: float) -> Callable[[Members], States]:
    one = functools.partial(_one, workload, tolerance)
    return lambda members: np.array(list(pool().map(one, *members.values(), chunksize=16)))
