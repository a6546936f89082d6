"""Whole runs beside each other: the default outputs, all valid mixing, scenarios and indices."""

import functools
import tempfile
import tomllib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jmix
from benchmarks.engines import run_spec, whole_run
from benchmarks.harness import Target, finish, header, in_turn, row, scaled
from benchmarks.race import TURNS, empty_cache, long_enough
from benchmarks.studies import Defaults, ValidMixing
from benchmarks.workload import Workload

SWEEPS = Path(__file__).parents[1] / "sweeps"


def beside_the_bare_run() -> list[Target]:
    """The bare run records the final state and R0 over the box, at a tolerance of 1e-6."""
    header("Whole runs, members a second", "N", "Bare", "Default outputs", "All valid mixing")
    targets = []
    for groups, guess in {5: 1e5, 16: 2e4}.items():
        workloads = (Workload(groups), Defaults(groups), ValidMixing(groups))
        specs = [functools.partial(run_spec, own, tolerance=1e-6) for own in workloads]
        rates = [long_enough(spec, guess) for spec in specs]
        turns = [[rate() for rate in rates] for _ in range(TURNS)]
        bare, usual, valid = map(max, zip(*turns, strict=True))
        row(groups, *(f"{rate:,.0f}" for rate in (bare, usual, valid)))
        targets.append(Target(f"Default outputs / bare, N = {groups}", usual / bare, 0.8))
        targets.append(Target(f"All valid mixing / bare, N = {groups}", valid / bare, 0.5))
    return targets


def closure_study(members: int) -> dict[str, Any]:
    spec = tomllib.loads((SWEEPS / "closure.toml").read_text())
    layers = spec["mixing"]["layers"]
    spec["mixing"]["layers"] = {name: SWEEPS / file for name, file in layers.items()}
    spec["model"]["population"] = SWEEPS / spec["model"]["population"]
    return spec | {"design": {"members": members}}


def scenarios(members: int) -> Target:
    spec = closure_study(members)
    studies = {"None": {}, "Two closures": spec["scenarios"]}
    runs = [functools.partial(whole_run, spec | {"scenarios": own}) for own in studies.values()]
    one, three = in_turn(runs, turns=3)
    header(f"{members:,} members of the closure study", "Scenarios", "k", "Seconds")
    row("None", 1, f"{one:.2f}")
    row("Two closures", 3, f"{three:.2f}")
    return Target("Two closures / 3 baselines, time", three / 3 / one, at_most=1.2)


def sobol_study(rows: int) -> Target:
    """Each row of a Sobol study in 17 factors takes 19 solves."""
    spec = Workload(5).spec(19 * rows) | {"record": {"outputs": ["r0", "final_prevalence"]}}
    with tempfile.TemporaryDirectory() as folder:
        out: dict[str, Any] = {"out": f"{folder}/r.zarr", "overwrite": True}
        design = spec | {"design": {"members": rows}}
        jobs: list[Callable[[], str]] = [
            lambda: jmix.summarise(jmix.run(spec, **out)),
            lambda: jmix.summarise(jmix.run_sensitivity(design, by_entry=True, **out)),
        ]
        sweep, study = in_turn(jobs, turns=3)
    header(f"{19 * rows:,} solves", "Job", "Seconds")
    row("plain sweep", f"{sweep:.2f}")
    row("Sobol indices of 17 factors", f"{study:.2f}")
    return Target("Sobol study / plain sweep, time", study / sweep, at_most=1.5)


if __name__ == "__main__":
    with empty_cache():
        finish([*beside_the_bare_run(), scenarios(scaled(2**12)), sobol_study(scaled(2**13))])
