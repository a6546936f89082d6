"""Timing several engines on one workload, in turn, so that all meet the same disturbances."""

import contextlib
import dataclasses
import functools
import os
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping
from typing import Any
from unittest import mock

from benchmarks import engines
from benchmarks.accuracy import CHECKED, checked
from benchmarks.engines import RUN
from benchmarks.harness import PACE, seconds
from benchmarks.workload import Members, Sweep

SOLVER_SECONDS, RUN_SECONDS, TURNS = 0.5 * PACE, 3.0 * PACE, 3
MOST_BYTES = 4e8


@dataclasses.dataclass
class Timing:
    """An engine's figures. `rate` times it once more, in members a second."""

    tolerance: float
    error: float
    compile_seconds: float
    rate: Callable[[], float]
    best: float = 0


@contextlib.contextmanager
def empty_cache() -> Iterator[None]:
    """Within this, jmix compiles each kernel once, whatever it has compiled before."""
    with tempfile.TemporaryDirectory() as folder, mock.patch.dict(os.environ, JMIX_CACHE=folder):
        yield


def _rounded(count: float) -> int:
    return max(int(count) // CHECKED, 1) * CHECKED


def solver(name: str, workload: Sweep, tolerance: float | None = None) -> Timing:
    """A bare solver, on members that are already in memory. It finds a tolerance if given none."""
    members, _ = checked(workload)
    with empty_cache():
        start = time.perf_counter()
        engine = engines.build(name, workload, tolerance or 1e-6)
        engine.solve(members)
        cold = time.perf_counter() - start
    warm = seconds(lambda: engine.solve(members), 1)
    if tolerance is None:
        engine = engines.build(name, workload, tolerance := engines.tolerance_for(name, workload))
    each = (
        sum(own[0].nbytes for own in members.values()) + workload.times.size * workload.start.nbytes
    )

    def sized(rate: float) -> Members:
        return workload.sample(_rounded(min(SOLVER_SECONDS * rate, MOST_BYTES / each)))

    def rate(own: Members) -> float:
        return max(map(len, own.values())) / seconds(lambda: engine.solve(own), 1)

    # So few members understate the rate, so the size is found in two steps.
    timed = sized(rate(sized(CHECKED / warm / 4)))
    error = engine.error(workload)
    return Timing(tolerance, error, max(cold - warm, 0), functools.partial(rate, timed))


def long_enough(spec: Callable[[int], Mapping[str, Any]], guess: float) -> Callable[[], float]:
    """Times a whole run that is long beside its fixed costs. `guess` is in members a second."""
    count = _rounded(guess * RUN_SECONDS / 4)

    def rate() -> float:
        return count / engines.whole_run(spec(count))[0]

    fixed = min(engines.whole_run(spec(CHECKED))[0] for _ in range(2))
    trial = count / rate()
    count = _rounded(count * RUN_SECONDS / max(trial - fixed, trial / 4))
    return rate


def run(workload: Sweep, bare: Timing) -> Timing:
    """A whole run with default storage. The cache must be empty, and last until it is timed."""
    spec = functools.partial(engines.run_spec, workload, tolerance=bare.tolerance)
    cold, error = engines.whole_run(
        spec(CHECKED), functools.partial(engines.stored_error, workload)
    )
    warm, _ = engines.whole_run(spec(CHECKED))
    return Timing(bare.tolerance, error, max(cold - warm, 0), long_enough(spec, bare.rate()))


def race(workload: Sweep, tolerances: Mapping[str, float | None]) -> dict[str, Timing]:
    """A whole run, and each of these solvers. The first of them is the one that the run uses."""
    timings = {name: solver(name, workload, own) for name, own in tolerances.items()}
    with empty_cache():
        timings = {RUN: run(workload, next(iter(timings.values())))} | timings
        for _ in range(TURNS):
            for timing in timings.values():
                timing.best = max(timing.best, timing.rate())
    for timing in timings.values():
        del timing.rate  # It holds the members.
    return timings
