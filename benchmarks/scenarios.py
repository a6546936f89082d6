"""A whole run with scenarios, beside the same study with its baseline alone."""

import functools
import tomllib
from pathlib import Path
from typing import Any

from benchmarks.harness import Target, finish, header, in_turn, row
from benchmarks.mixings import whole_run

SWEEPS = Path(__file__).parents[1] / "sweeps"
MEMBERS = 2**12


def closure_study() -> dict[str, Any]:
    spec = tomllib.loads((SWEEPS / "closure.toml").read_text())
    layers = spec["mixing"]["layers"]
    spec["mixing"]["layers"] = {name: SWEEPS / file for name, file in layers.items()}
    spec["model"]["population"] = SWEEPS / spec["model"]["population"]
    return spec | {"design": {"members": MEMBERS}}


def main() -> None:
    spec = closure_study()
    slower = {str(rate): {"model": {"incubation": rate}} for rate in (0.2, 0.3, 0.5)}
    studies = {"None": {}, "Two closures": spec["scenarios"], "Three other rates": slower}
    runs = [functools.partial(whole_run, spec | {"scenarios": own}) for own in studies.values()]
    times, targets = in_turn(runs, turns=3), []
    header(f"{MEMBERS:,} members of the closure study", "Scenarios", "k", "Seconds")
    for (name, scenarios), seconds in zip(studies.items(), times, strict=True):
        count = len(scenarios) + 1
        row(name, count, f"{seconds:.2f}")
        if scenarios:
            targets.append(Target(f"{name} / k times one", seconds / count / times[0], at_most=1.2))
    finish(targets)


if __name__ == "__main__":
    main()
