"""Where the time goes: the share of the floating-point peak, the cost of R0, and float32."""

import ctypes
import functools

import jax
import numpy as np

from benchmarks.harness import Target, finish, header, in_turn, row, scaled, seconds
from benchmarks.workload import Workload
from jmix.kernel import native
from jmix.kernel.ir import Function
from jmix.kernel.workers import cores, in_threads
from jmix.study.resolve import load_study

CHAINS, TURNS = 12, 10**7


def peak_flops(threads: int) -> float:
    """Float64 operations a second, from independent multiply-adds in registers."""
    f = Function(native.host().lanes, np.float64, CHAINS)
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


def bare(groups: int, members: int) -> tuple[float, np.ndarray]:
    """The fused solver's seconds, and each member's steps."""
    workload = Workload(groups)
    with jax.enable_x64(True):
        recorder = load_study(workload.spec(1, backend="fused")).recorder
        engine, ensemble = recorder.work(workload.members(members))[-1]
        steps = engine(ensemble, cores())["steps"]
        return seconds(lambda: engine(ensemble, cores())), steps


def r0_against_trajectories(count: int) -> Target:
    workload = Workload(5)
    spec, members = workload.spec(1), workload.members(count)
    recorders = [
        load_study(spec | {"record": {"outputs": names}}).recorder
        for names in (["r0"], workload.outputs)
    ]
    r0, paths = (seconds(lambda own=own: own(members)) for own in recorders)
    header(f"{count:,} members at N = 5", "Output", "Seconds")
    row("R0", f"{r0:.2f}")
    row("trajectories", f"{paths:.2f}")
    return Target("R0 / trajectories, time", r0 / paths, at_most=1)


def single_against_double(groups: int, count: int) -> Target:
    workload, works = Workload(groups), []
    for precision in ("float64", "float32"):
        spec = workload.spec(1, 1e-4)
        spec["solve"]["precision"] = precision
        works.append(functools.partial(load_study(spec).recorder, workload.members(count)))
    double, single = in_turn(works)
    return Target(f"float32 / float64 at rtol 1e-4, N = {groups}", double / single, at_least=1.4)


if __name__ == "__main__":
    peak = peak_flops(cores())
    columns = ("N", "Steps a member", "Fused GFLOP/s", "Share of peak")
    header(f"Against a peak of {peak / 1e9:.0f} GFLOP/s", *columns)
    for groups, members in {2: 2**17, 5: 2**16, 16: 2**14, 85: 2**10}.items():
        elapsed, steps = bare(groups, scaled(members))
        rate = steps.sum() * flops_per_step(groups) / elapsed
        row(groups, f"{steps.mean():.0f}", f"{rate / 1e9:.0f}", f"{rate / peak:.0%}")
    single = [single_against_double(groups, scaled(2**18 // groups)) for groups in (5, 16)]
    finish([r0_against_trajectories(scaled(10**5)), *single])
