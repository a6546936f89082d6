"""Where the time goes: the share of the floating-point peak, useful steps, R0 and start-up."""

import ctypes
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import jax

from benchmarks.harness import Target, finish, header, row, seconds
from benchmarks.workload import Workload
from jmix.solve.fused import native
from jmix.solve.fused.ir import Function
from jmix.solve.workers import cores, in_threads
from jmix.spec.resolve import load_study

CHAINS, TURNS = 12, 10**7


def peak_flops(threads: int) -> float:
    """Float64 operations a second, from independent multiply-adds in registers."""
    f = Function(native.host().lanes)
    sums, factor = f.buffer(CHAINS), f.splat("%x")
    for chain in range(CHAINS):
        f.store(sums, chain, f.number(chain))
    with f.count(TURNS):
        for chain in range(CHAINS):
            f.store(sums, chain, f.intrinsic("fmuladd", f.load(sums, chain), factor, factor))
    for chain in range(CHAINS):
        f.do(
            f"store {f.vector} {f.load(sums, chain)}, ptr {f.element('%work', chain, f.vector)}, "
            "align 8"
        )
    text, _ = f.finish("@peak(ptr %work, double %x)")
    spin = native.load(
        native.compile_object(text, native.host()), "peak", ctypes.c_void_p, ctypes.c_double
    )

    def work(_: int) -> None:
        spin((ctypes.c_double * (CHAINS * f.lanes))(), 0.5)

    elapsed = seconds(lambda: in_threads(work, range(threads), threads), 10)
    return 2 * CHAINS * f.lanes * TURNS * threads / elapsed


def flops_per_step(groups: int) -> int:
    """What the equations need, counted by hand.

    Six slopes, each of two matrix products and 24 operations for each group; and for each of the
    2N states, 42 for the stages and 19 for the error.
    """
    return 6 * (4 * groups**2 + 24 * groups) + 2 * groups * 61


def bare(groups: int, members: int, backend: str) -> tuple[float, Any]:
    """Seconds and raw results, step counts among them."""
    workload = Workload(groups)
    with jax.enable_x64(True):
        engine, ensemble = load_study(workload.spec(1, backend=backend)).recorder.work(
            workload.members(members)
        )[-1]
        results = engine(ensemble, cores())
        return seconds(lambda: engine(ensemble, cores())), results


def r0_against_trajectories() -> Target:
    workload = Workload(5)
    spec, members = workload.spec(1), workload.members(10**6)
    recorders = [
        load_study(spec | {"record": {"outputs": names}}).recorder
        for names in (["r0"], workload.outputs)
    ]
    r0, paths = (seconds(lambda own=own: own(members)) for own in recorders)
    header("A million members at N = 5", "Output", "Seconds")
    row("R0", f"{r0:.2f}")
    row("trajectories", f"{paths:.2f}")
    return Target("R0 / trajectories, time", r0 / paths, at_most=1)


def start_up() -> list[Target]:
    def timed(*arguments: str) -> float:
        return seconds(
            lambda: subprocess.run([sys.executable, *arguments], check=True, capture_output=True), 7
        )

    with tempfile.TemporaryDirectory() as folder:
        spec = Path(folder) / "small.toml"
        spec.write_text(
            (Path(__file__).parents[1] / "sweeps/core_group.toml")
            .read_text()
            .replace("65536", "1024")
        )
        timings = {
            "importing JAX, diffrax and xarray": timed("-c", "import jax, diffrax, xarray"),
            "jmix run, 1,024 members, warm": timed(
                "-m", "jmix", "run", str(spec), "--out", f"{folder}/r.zarr", "--overwrite"
            ),
            "jmix --help": timed("-m", "jmix", "--help"),
        }
    header("Start-up", "Command", "Seconds")
    for name, timing in timings.items():
        row(name, f"{timing:.2f}")
    imports, run, help_ = timings.values()
    return [
        Target("warm run / imports", run / imports, at_most=1.5),
        Target("--help / imports", help_ / imports, at_most=0.15),
    ]


if __name__ == "__main__":
    peak = peak_flops(cores())
    header(
        f"Against a peak of {peak / 1e9:.0f} GFLOP/s",
        "N",
        "Steps a member",
        "Fused GFLOP/s",
        "Share of peak",
        "Useful steps, diffrax",
        "Useful steps, plain vmap",
    )
    for groups, members in {2: 2**18, 5: 2**17, 16: 2**15, 85: 2**11}.items():
        elapsed, fused = bare(groups, members, "fused")
        rate, (_, pooled) = (
            fused["steps"].sum() * flops_per_step(groups) / elapsed,
            bare(groups, max(members // 16, 256), "diffrax"),
        )
        useful = (
            pooled["steps"].sum() / pooled["lane_steps"].sum(),
            pooled["steps"].mean() / pooled["steps"].max(),
        )
        row(
            groups,
            f"{fused['steps'].mean():.0f}",
            f"{rate / 1e9:.0f}",
            f"{rate / peak:.0%}",
            *(f"{share:.0%}" for share in useful),
        )
    finish([r0_against_trajectories(), *start_up()])
