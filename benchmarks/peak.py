"""This machine's floating-point peak: independent multiply-adds in registers, on all cores."""

import ctypes

from benchmarks.harness import seconds
from jmix.solve.fused import native
from jmix.solve.fused.ir import Function
from jmix.solve.workers import cores, in_threads

CHAINS, TURNS = 12, 10**7


def peak_flops(threads: int) -> float:
    """Floating-point operations a second, in float64."""
    f = Function(native.host().lanes)
    sums, factor = f.buffer(CHAINS), f.splat("%x")
    for chain in range(CHAINS):
        f.store(sums, chain, f.number(chain))
    with f.count(TURNS):
        for chain in range(CHAINS):
            f.store(sums, chain, f.intrinsic("fmuladd", f.load(sums, chain), factor, factor))
    for chain in range(CHAINS):
        f.do(
            f"store {f.vector} {f.load(sums, chain)}, ptr {f.element('%work', chain, f.vector)}, align 8"
        )
    text, _ = f.finish("@peak(ptr %work, double %x)")
    spin = native.load(
        native.compile_object(text, native.host()), "peak", ctypes.c_void_p, ctypes.c_double
    )

    def work(_: int) -> None:
        spin((ctypes.c_double * (CHAINS * f.lanes))(), 0.5)

    elapsed = seconds(lambda: in_threads(work, range(threads), threads), 10)
    return 2 * CHAINS * f.lanes * TURNS * threads / elapsed


if __name__ == "__main__":
    for count in (1, cores()):
        print(f"{count} core(s): {peak_flops(count) / 1e9:.1f} GFLOP/s")
