"""Whole runs against the peers' bare solvers, at equal error, and again held to AVX2.

python -m benchmarks.solvers [CASE ...]      such as sis5, or avx2:sis5; by default all
"""

import importlib.util
import os
import sys
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import NamedTuple

from benchmarks import avx2, engines
from benchmarks.accuracy import MOST_ERROR
from benchmarks.engines import DIFFRAX, FUSED, HEYOKA, NUMBA, PEERS, RUN, SCIPY, VMAP
from benchmarks.harness import Target, finish, header, isolated, pool, row
from benchmarks.race import Timing, empty_cache, race
from benchmarks.studies import Ages, Defaults, Gradients, Pairs, ValidMixing
from benchmarks.workload import Sweep, Workload

Timings = Mapping[str, Timing]


class Case(NamedTuple):
    workload: Sweep
    # For the whole run, against the fastest peer's bare solver.
    target: float | None
    # Beside the whole run, the fused solver and Numba. Those far behind are shown on a few cases.
    others: tuple[str, ...] = ()


CASES = {
    "sis2": Case(Workload(2), 5, (HEYOKA,)),
    "sis5": Case(Workload(5), 5, (HEYOKA, VMAP, SCIPY, DIFFRAX)),
    "sis16": Case(Workload(16), 5, (HEYOKA, VMAP, DIFFRAX)),
    "sis85": Case(Workload(85), 2.5, (HEYOKA,)),
    "saved": Case(Workload(5, 200), 2.5, (HEYOKA,)),
    "defaults": Case(Defaults(5), None),
    "valid5": Case(ValidMixing(5), None),
    "valid16": Case(ValidMixing(16), None),
    "rates16": Case(Ages(16, "rates"), 4),
    "rates85": Case(Ages(85, "rates"), 4, (VMAP,)),
    "mixing16": Case(Ages(16, "mixing"), 4),
    "mixing85": Case(Ages(85, "mixing"), 4),
    "pairs": Case(Pairs(), 3),
    "gradients": Case(Gradients(5), 6, (HEYOKA,)),
}
HELD = "avx2:"
DEFAULT = (*CASES, *(HELD + name for name in ("sis5", "sis16", "sis85", "rates16")))


def case_of(name: str) -> Case:
    """Held to AVX2, a run must not fall behind its peers."""
    case = CASES[name.removeprefix(HELD)]
    others = [own for own in case.others if own != HEYOKA or importlib.util.find_spec("heyoka")]
    if name.startswith(HELD):
        return Case(case.workload, 1, (HEYOKA,) if HEYOKA in others else ())
    return case._replace(others=tuple(others))


def title_of(name: str) -> str:
    return case_of(name).workload.title + (", AVX2" if name.startswith(HELD) else "")


def prepare(workload: Sweep) -> float:
    """Finds the exact answers and jmix's tolerance, which takes a kernel for each that is tried."""
    with empty_cache():
        return engines.tolerance_for(FUSED, workload)


def measure(names: Iterable[str], found: Mapping[Sweep, float]) -> dict[str, Timings]:
    # Whatever jmix imports on its first run is not to count as compiling.
    with empty_cache():
        engines.whole_run(engines.run_spec(Workload(1), 1, 1e-6))
    results = {}
    for name in names:
        print(f"Timing {title_of(name)}", file=sys.stderr)
        workload, _, others = case_of(name)
        # jmix's two back ends take the same steps.
        tolerances = {
            own: None if own in PEERS else found[workload] for own in (FUSED, NUMBA, *others)
        }
        results[name] = race(workload, tolerances)
    if pool.cache_info().currsize:
        pool().shutdown()
    return results


def measure_held(names: Iterable[str], found: Mapping[Sweep, float]) -> dict[str, Timings]:
    avx2.hold_jmix()
    return measure(names, found)


def fastest_peer(timings: Timings) -> str:
    """Of those that became accurate enough."""
    accurate = [name for name, own in timings.items() if name in PEERS and own.error <= MOST_ERROR]
    return max(accurate, key=lambda name: timings[name].best)


def ratio(timings: Timings, engine: str) -> float:
    """An engine that never became accurate enough has no speed."""
    own = timings[engine]
    return own.best / timings[fastest_peer(timings)].best if own.error <= MOST_ERROR else 0


def report(results: Mapping[str, Timings]) -> list[Target]:
    header("Each engine", "Workload", "Engine", "Members/s", "Tolerance", "Error", "Compile s")
    for name, timings in results.items():
        for engine, own in timings.items():
            accuracy = (f"{own.tolerance:g}", f"{own.error:.1e}", f"{own.compile_seconds:.1f}")
            row(title_of(name) if engine == RUN else "", engine, f"{own.best:,.0f}", *accuracy)
    columns = ("Workload", "Fastest peer", "Solver alone", "Whole run", "Target", "Met")
    header("Times the fastest peer's bare solver", *columns)
    targets = []
    for name, timings in results.items():
        target = Target(title_of(name), ratio(timings, RUN), at_least=case_of(name).target)
        ratios = (f"{ratio(timings, FUSED):.2f}", f"{target.value:.2f}")
        row(target.claim, fastest_peer(timings), *ratios, *target.verdict)
        targets.append(target)
    return targets


def chart(results: Mapping[str, Timings], path: Path) -> None:
    from jmix.plot.canvas import COLOURS, canvas, save

    with canvas(7, 0.42 * len(results) + 1.2) as figure:
        axes, places = figure.subplots(), range(len(results))
        for index, (engine, label) in enumerate({RUN: "whole run", FUSED: "solver alone"}.items()):
            ratios = [ratio(timings, engine) for timings in results.values()]
            at = [place + 0.4 * index - 0.2 for place in places]
            bars = axes.barh(at, ratios, 0.4, color=COLOURS[index], label=label)
            axes.bar_label(bars, fmt="%.1f", padding=2, size=8)
        axes.axvline(1, color="grey", linewidth=0.8)
        axes.set_yticks(places, [title_of(name) for name in results])
        axes.set_xlabel("times the fastest peer's bare solver")
        axes.invert_yaxis()
        figure.legend(loc="outside upper right", ncols=2)
    save(figure, path)


def main(names: list[str]) -> None:
    if any(name.removeprefix(HELD) not in CASES for name in names):
        sys.exit(f"{__doc__}\nThe cases are {', '.join(CASES)}.")
    if not os.environ.get("JMIX_TEST_DATA"):
        print("JMIX_TEST_DATA is not set, so the real matrices are left out.", file=sys.stderr)
        names = [name for name in names if not isinstance(case_of(name).workload, Ages)]
    # Nothing is timed yet, so this can share the cores. The slowest are last, and so go first.
    workloads = list(dict.fromkeys(case_of(name).workload for name in names))[::-1]
    found = dict(zip(workloads, pool().map(prepare, workloads), strict=True))
    pool().shutdown()
    held = [name for name in names if name.startswith(HELD)]
    plain = [name for name in names if name not in held]
    results = isolated(measure, plain, found) if plain else {}
    if held and avx2.is_exceeded():
        with avx2.holding_new_processes():
            results |= isolated(measure_held, held, found)
    targets = report(results)
    chart(results, Path("results/benchmarks.png"))
    finish([], also=targets)


if __name__ == "__main__":
    main(sys.argv[1:] or list(DEFAULT))
