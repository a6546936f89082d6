"""The size of a result on disk: as it is by default, and with what a spec may leave out."""

import tempfile
from pathlib import Path
from typing import Any

import jmix
from benchmarks.harness import header, row, scaled
from benchmarks.workload import Workload

MEMBERS = {Workload(5): 2**16, Workload(85): 2**10, Workload(5, 200): 2**15}


def megabytes(workload: Workload, members: int, **record: Any) -> str:
    spec = workload.spec(members)
    with tempfile.TemporaryDirectory() as folder:
        jmix.run(spec | {"record": spec["record"] | record}, Path(folder) / "r.zarr")
        files = [path for path in Path(folder).rglob("*") if path.is_file()]
        return f"{sum(path.stat().st_size for path in files) / 1e6:,.2f}"


if __name__ == "__main__":
    header("Megabytes on disk", "Workload", "Members", "By default", "Without inputs", "Bands too")
    for workload, most in MEMBERS.items():
        count = scaled(most)
        sizes = [megabytes(workload, count), megabytes(workload, count, inputs=False)]
        bands = {"inputs": False, "bands": [0.05, 0.5, 0.95]}
        sizes.append(megabytes(workload, count, **bands) if workload.saves else "")
        row(workload.title, f"{count:,}", *sizes)
