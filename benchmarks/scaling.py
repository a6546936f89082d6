"""Time and memory of whole runs, at ten times the members, the groups and the saved times."""

import tempfile
import time

from benchmarks.harness import Target, finish, header, isolated, peak_megabytes, row
from benchmarks.workload import Workload


def whole_run(workload: Workload, members: int) -> tuple[float, float]:
    import jmix

    with tempfile.TemporaryDirectory() as folder:
        jmix.run(workload.spec(64), f"{folder}/warm.zarr")
        start = time.perf_counter()
        jmix.summarise(jmix.run(workload.spec(members), f"{folder}/r.zarr"))
        return time.perf_counter() - start, peak_megabytes()


# Each pair of runs, and how many times larger the second job is. Work grows as the groups squared.
PAIRS = {
    "members": ((Workload(5), 10**6), (Workload(5), 10**7), 10),
    "groups": ((Workload(8), 2**13), (Workload(80), 2**13), 100),
    "saved times": ((Workload(5, 200), 2**14), (Workload(5, 2000), 2**14), 10),
}

if __name__ == "__main__":
    header("Scaling", "Run", "Members", "Seconds", "Peak MB")
    targets = []
    for name, (*runs, growth) in PAIRS.items():
        found = [isolated(whole_run, *run) for run in runs]
        for (workload, members), (elapsed, memory) in zip(runs, found, strict=True):
            row(workload.title, f"{members:,}", f"{elapsed:.2f}", f"{memory:,.0f}")
        (short, small), (long, large) = found
        # A tenth is allowed for the noise of single timings.
        targets.append(Target(f"10x the {name}: time / job", long / short / growth, at_most=1.1))
        targets.append(
            Target(
                f"10x the {name}: memory",
                large / small,
                at_most=1.1 if name == "members" else growth,
            )
        )
        if name == "members":
            targets.append(Target("10 million members: GB", large / 1e3, at_most=1.5))
    finish(targets)
