"""A whole run over all valid mixing, beside one over the box 0 <= phi <= 1."""

import functools
import tempfile
from pathlib import Path
from typing import Any

import jmix
from benchmarks.harness import Target, finish, header, in_turn, row
from benchmarks.workload import Workload

MEMBERS = {5: 2**17, 16: 2**15}


def whole_run(spec: dict[str, Any]) -> None:
    with tempfile.TemporaryDirectory() as folder:
        result = jmix.run(spec, Path(folder) / "result.zarr")
        assert "none failed" in jmix.summarise(result)


def main() -> None:
    header("Whole runs, members a second", "N", "The box", "All valid mixing")
    targets = []
    for groups, members in MEMBERS.items():
        box = Workload(groups).spec(members)
        box["record"]["outputs"].append("r0")
        valid = box | {"vary": box["vary"] | {"affinity": {"draws": "valid"}}}
        times = in_turn([functools.partial(whole_run, spec) for spec in (box, valid)], turns=4)
        row(groups, *(f"{members / seconds:,.0f}" for seconds in times))
        targets.append(Target(f"Valid / box, N = {groups}", times[0] / times[1], at_least=0.5))
    finish(targets)


if __name__ == "__main__":
    main()
