"""Time and memory of whole runs, at ten times the members, the groups and the saved times."""

from benchmarks.engines import whole_run
from benchmarks.harness import Target, finish, header, isolated, peak_megabytes, row, scaled
from benchmarks.workload import Workload

# Each pair of runs, and how many times larger the second job is. Work grows as the groups squared.
PAIRS = {
    "members": ((Workload(5), scaled(2**17)), (Workload(5), 10 * scaled(2**17)), 10),
    "groups": ((Workload(8), scaled(2**12)), (Workload(80), scaled(2**12)), 100),
    "saved times": ((Workload(5, 200), scaled(2**12)), (Workload(5, 2000), scaled(2**12)), 10),
}


def measure(*runs: tuple[Workload, int]) -> list[tuple[float, float]]:
    """Seconds and peak memory. The smaller run must come first, since a peak never falls."""
    found = []
    for workload, members in runs:
        whole_run(workload.spec(64))
        found.append((whole_run(workload.spec(members))[0], peak_megabytes()))
    return found


if __name__ == "__main__":
    header("Scaling", "Run", "Members", "Seconds", "Peak MB")
    targets = []
    for name, (*runs, growth) in PAIRS.items():
        found = isolated(measure, *runs)
        for (workload, members), (elapsed, memory) in zip(runs, found, strict=True):
            row(workload.title, f"{members:,}", f"{elapsed:.2f}", f"{memory:,.0f}")
        (short, small), (long, large) = found
        # A tenth is allowed for the noise of single timings.
        targets.append(Target(f"10x the {name}: time / job", long / short / growth, at_most=1.1))
        most = 1.1 if name == "members" else growth
        targets.append(Target(f"10x the {name}: memory", large / small, at_most=most))
    finish(targets)
