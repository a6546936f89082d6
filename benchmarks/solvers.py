"""The reference workload on jmix's two back ends and on four peers, at equal error.

python -m benchmarks.solvers [CASE ...]      a case is 5, or 5x200 for 200 saved times
"""

import dataclasses
import functools
import importlib
import os
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.harness import Target, finish, header, isolated, peak_megabytes, row, seconds
from benchmarks.peers import with_scipy
from benchmarks.workload import Members, States, Workload

MOST_ERROR = 1e-5
TOLERANCES = (1e-5, 3e-6, 1e-6, 3e-7, 1e-7, 3e-8, 1e-8, 1e-9)
CHECKED = 256
PEERS = {"Numba": "numba", "heyoka": "heyoka", "jit(vmap(diffeqsolve))": "vmap", "SciPy": "scipy"}
CASES = ("2", "5", "16", "85", "5x200")


@dataclasses.dataclass
class Timing:
    tolerance: float
    error: float
    compile_seconds: float
    rate: float
    megabytes: float


def build_jmix(workload: Workload, tolerance: float, backend: str) -> Callable[[Members], Any]:
    from jmix.spec.resolve import load_study

    return load_study(workload.spec(1, tolerance, backend)).recorder


def build(engine: str, workload: Workload, tolerance: float) -> Callable[[Members], Any]:
    if engine in PEERS:
        return importlib.import_module(f"benchmarks.peers.with_{PEERS[engine]}").build(
            workload, tolerance
        )
    return build_jmix(workload, tolerance, engine.removeprefix("jmix "))


def error_of(answer: Any, exact: States, workload: Workload) -> float:
    if isinstance(answer, dict):
        answer = np.concatenate([answer[name] for name in workload.outputs], -1).reshape(
            exact.shape
        )
    return float(np.max(np.abs(answer - exact) / (1 + np.abs(exact))))


def enough(workload: Workload, rate: float) -> Members:
    """Members for about a second and a half, within 300 MB."""
    most = 3e8 / 8 / (workload.groups * (workload.groups + 2 * len(workload.times)))
    return workload.members(int(np.clip(1.5 * rate, CHECKED, most)) // 64 * 64)


def measure(engine: str, workload: Workload, exact: States) -> Timing:
    """Time an engine at the loosest tolerance at which it is accurate enough."""
    os.environ["JMIX_CACHE"] = ""  # so that compile time is measured
    for module in (
        [f"benchmarks.peers.with_{PEERS[engine]}"]
        if engine in PEERS
        else ["jmix.sweep.run", "diffrax"]
    ):
        importlib.import_module(module)
    checked, compile_seconds = workload.members(len(exact)), None
    for tolerance in TOLERANCES:
        start = time.perf_counter()
        solve = build(engine, workload, tolerance)
        error = error_of(solve(checked), exact, workload)
        if compile_seconds is None:
            compile_seconds = max(
                time.perf_counter() - start - seconds(functools.partial(solve, checked), 1), 0
            )
        if error <= MOST_ERROR:
            break
    members = enough(workload, len(exact) / seconds(lambda: solve(checked), 1))
    rate = len(members["recovery"]) / seconds(lambda: solve(members))
    with_scipy.pool().shutdown()
    return Timing(tolerance, error, compile_seconds or 0, rate, peak_megabytes())


def whole_run(workload: Workload, bare: Timing) -> float:
    """Members a second of `jmix run` once started: it samples, solves, finds R0 and writes."""
    import jmix

    count = int(
        min(4 * bare.rate, 1e9 / 8 / (workload.groups * (workload.groups + 2 * workload.saves)))
    )
    spec = workload.spec(count, bare.tolerance)
    spec["record"]["outputs"].append("r0")
    with tempfile.TemporaryDirectory() as folder:
        return count / seconds(lambda: jmix.summarise(jmix.run(spec, Path(folder) / "r.zarr")), 1)


def measure_run(workload: Workload, bare: Timing) -> Timing:
    return dataclasses.replace(bare, rate=whole_run(workload, bare), megabytes=peak_megabytes())


def race(workload: Workload, timings: dict[str, Timing]) -> dict[str, float]:
    """The close rivals' rates again, taken in turn so that all meet the same disturbances."""

    def rate(solve: Callable[[Members], Any], members: Members) -> float:
        return len(members["recovery"]) / seconds(lambda: solve(members), 1)

    best = max(timings[peer].rate for peer in PEERS)
    runs = {"jmix run": functools.partial(whole_run, workload, timings["jmix fused"])}
    for engine in ("jmix fused", *(peer for peer in PEERS if 2 * timings[peer].rate > best)):
        solve = build(engine, workload, timings[engine].tolerance)
        runs[engine] = functools.partial(rate, solve, enough(workload, timings[engine].rate))
    turns = [{engine: run() for engine, run in runs.items()} for _ in range(6)]
    return {engine: max(turn[engine] for turn in turns) for engine in runs}


def compare(workload: Workload) -> dict[str, Timing]:
    exact = with_scipy.build(workload, 1e-12)(workload.members(CHECKED))
    header(workload.title, "Engine", "Members/s", "Compile s", "Peak MB", "Tolerance", "Error")
    timings: dict[str, Timing] = {}
    for engine in ("jmix fused", "jmix run", "jmix diffrax", *PEERS):
        if engine == "jmix run":
            timings[engine] = isolated(measure_run, workload, timings["jmix fused"])
        else:
            timings[engine] = isolated(measure, engine, workload, exact)
    rates = isolated(race, workload, timings)
    for engine, found in timings.items():
        found.rate = rates.get(engine, found.rate)
        figures = (f"{found.rate:,.0f}", f"{found.compile_seconds:.1f}", f"{found.megabytes:,.0f}")
        row(engine, *figures, f"{found.tolerance:g}", f"{found.error:.1e}")
    return timings


def targets(workload: Workload, timings: dict[str, Timing]) -> list[Target]:
    # An engine that never became accurate enough is not compared.
    rates = {name: t.rate if t.error <= MOST_ERROR else 0 for name, t in timings.items()}
    best, title = max(rates[peer] for peer in PEERS), workload.title
    central = workload in (Workload(5), Workload(16))
    vmap = timings["jit(vmap(diffeqsolve))"].rate
    whole = 0 if workload.saves or workload.groups == 2 else 1
    return [
        Target(f"{title}: fused / fastest peer", rates["jmix fused"] / best, 2 if central else 1),
        Target(f"{title}: whole run / fastest peer", rates["jmix run"] / best, whole),
        Target(
            f"{title}: diffrax back end / plain vmap", rates["jmix diffrax"] / vmap, 3 * central
        ),
        Target(f"{title}: fused compile, s", timings["jmix fused"].compile_seconds, at_most=3),
    ]


def chart(results: dict[Workload, dict[str, Timing]], path: Path) -> None:
    from jmix.plot.canvas import COLOURS, canvas, save

    with canvas(2.3 * len(results) + 1.6, 2.6) as figure:
        panels = figure.subplots(1, len(results), sharey=True, squeeze=False)[0]
        for axes, (workload, timings) in zip(panels, results.items(), strict=True):
            rates = [timing.rate for timing in timings.values()]
            bars = axes.barh(
                list(timings), rates, color=[COLOURS[name in PEERS] for name in timings]
            )
            axes.bar_label(bars, [f"{rate:,.0f}" for rate in rates], padding=2, size=8)
            axes.set(
                title=workload.title,
                xlabel="members a second",
                xticks=[],
                xlim=(0, 1.45 * max(rates)),
            )
        axes.invert_yaxis()
    save(figure, path)


if __name__ == "__main__":
    workloads = [Workload(*map(int, case.split("x"))) for case in sys.argv[1:] or CASES]
    results = {workload: compare(workload) for workload in workloads}
    chart(results, Path("results/benchmarks.png"))
    finish(target for workload, found in results.items() for target in targets(workload, found))
