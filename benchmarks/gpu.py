"""The reference workload on a GPU: jmix's two paths and two peers, at equal error.

python -m benchmarks.gpu [GROUPS ...]

Every rate includes the copies to and from the card. The table is Markdown, for sending to us.
"""

import functools
import os
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

import jax

import jmix
from benchmarks.harness import header, isolated, row, seconds
from benchmarks.peers import with_cuda, with_scipy, with_vmap
from benchmarks.solvers import CHECKED, MOST_ERROR, TOLERANCES, build_jmix, error_of
from benchmarks.workload import States, Workload
from jmix.solve.fused import cuda

WHOLE_RUN = "jmix run, which also samples and writes"
ENGINES: dict[str, Callable[..., Callable[..., object]]] = {
    "jmix cuda": functools.partial(build_jmix, backend="cuda"),
    "jmix under XLA": functools.partial(build_jmix, backend="diffrax"),
    "jit(vmap(diffeqsolve))": with_vmap.build,
    "hand-written CUDA": with_cuda.build,
    "jmix fused, on the CPU": functools.partial(build_jmix, backend="fused"),
    WHOLE_RUN: functools.partial(build_jmix, backend="auto"),
}
MOST_MEMBERS, MOST_BYTES = 2**18, 2**28


def measure(engine: str, workload: Workload, exact: States) -> list[str]:
    """An engine's row, at the loosest tolerance at which it is accurate enough."""
    for tolerance in TOLERANCES:
        solve = ENGINES[engine](workload, tolerance)
        if (error := error_of(solve(workload.members(len(exact))), exact, workload)) <= MOST_ERROR:
            break
    count = min(MOST_MEMBERS, MOST_BYTES // (8 * workload.groups**2))
    members, spec = workload.members(count), workload.spec(count, tolerance)
    with tempfile.TemporaryDirectory() as folder:
        if engine == WHOLE_RUN:
            elapsed = seconds(lambda: jmix.run(spec, Path(folder) / "r.zarr", overwrite=True))
        else:
            elapsed = seconds(lambda: solve(members))
    return [f"{count / elapsed:,.0f}", f"{tolerance:g}", f"{error:.1e}"]


def main(cases: list[str]) -> int:
    # Each engine has a process of its own, and this one must leave the card's memory to it.
    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"
    if jax.default_backend() != "gpu":
        print("\nNo card is present, or JAX sees none, so nothing was measured on a GPU.")
        return 0
    failures = 0
    for workload in (Workload(int(case)) for case in cases or ("2", "5", "16")):
        exact = with_scipy.build(workload, 1e-12)(workload.members(CHECKED))
        header(f"{workload.title}, float64", "Engine", "Members/s", "Tolerance", "Error")
        for engine in ENGINES:
            try:
                row(engine, *isolated(measure, engine, workload, exact))
            except Exception as error:  # The other rows are still worth sending.
                failures += 1
                row(engine, f"failed: {error!s:.200}".replace("\n", " "), "", "")
    print(f"\n{jax.local_devices()[0].device_kind}, JAX {jax.__version__}")
    try:
        print(f"The driver's CUDA version is {cuda.card(0).driver_version}")
    except cuda.CudaError as error:
        print(error)
    return min(failures, 1)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
