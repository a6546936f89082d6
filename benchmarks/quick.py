"""The bare fused solver beside the Numba peer on one workload, for use while tuning.

python -m benchmarks.quick [avx2:]CASE [TOLERANCE]

Without a tolerance for jmix, it is searched for. Rates are by processor time, so that other work
on the machine disturbs them less. The tables of the manual come from `benchmarks.solvers`.
"""

import sys
import time

from benchmarks import avx2, engines
from benchmarks.engines import FUSED, NUMBA
from benchmarks.harness import header, isolated, row
from benchmarks.solvers import CASES, HELD, case_of, title_of
from benchmarks.workload import Members


def _rate(engine: engines.Engine, members: Members) -> float:
    start = time.process_time()
    engine.solve(members)
    return max(map(len, members.values())) / (time.process_time() - start)


def compare(name: str, tolerance: float | None = None) -> None:
    if name.startswith(HELD):
        avx2.hold_jmix()
    workload = case_of(name).workload
    tolerances = {
        FUSED: tolerance or engines.tolerance_for(FUSED, workload),
        NUMBA: engines.tolerance_for(NUMBA, workload),
    }
    built = {own: engines.build(own, workload, loosest) for own, loosest in tolerances.items()}
    errors = {own: engine.error(workload) for own, engine in built.items()}
    members = workload.sample(max(int(_rate(built[NUMBA], workload.sample(256))), 256))
    turns = [{own: _rate(engine, members) for own, engine in built.items()} for _ in range(4)]
    best = {own: max(turn[own] for turn in turns) for own in built}
    header(title_of(name), "Engine", "Members a CPU second", "Times Numba", "Tolerance", "Error")
    for own, rate in best.items():
        accuracy = (f"{tolerances[own]:g}", f"{errors[own]:.1e}")
        row(own, f"{rate:,.0f}", f"{rate / best[NUMBA]:.2f}", *accuracy)


if __name__ == "__main__":
    if len(sys.argv) not in (2, 3) or sys.argv[1].removeprefix(HELD) not in CASES:
        sys.exit(f"{__doc__}\nThe cases are {', '.join(CASES)}.")
    arguments = (sys.argv[1], *map(float, sys.argv[2:]))
    if sys.argv[1].startswith(HELD):
        with avx2.holding_new_processes():
            isolated(compare, *arguments)
    else:
        compare(*arguments)
