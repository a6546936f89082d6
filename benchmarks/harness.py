"""Timing, fresh processes, and reporting against targets."""

import dataclasses
import multiprocessing
import platform
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

from jmix.solve.workers import cores


def seconds(work: Callable[[], Any], repeats: int = 3) -> float:
    """The shortest of several timings."""
    timings = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        timings.append(time.perf_counter() - start)
    return min(timings)


def in_turn(works: Sequence[Callable[[], Any]], turns: int = 7) -> list[float]:
    """The shortest timing of each, taken alternately so that all meet the same disturbances."""
    timings = [[seconds(work, 1) for work in works] for _ in range(turns)]
    return [min(own) for own in zip(*timings, strict=True)]


def peak_megabytes() -> float:
    """The most memory that this process has held. Linux only: getrusage counts the parent's too."""
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 1e3


def isolated(function: Callable[..., Any], *args: Any) -> Any:
    """Call a function in a new process, so that its compile time and memory are its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *args).result()


def row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def header(title: str, *cells: str) -> None:
    print(f"\n### {title}\n")
    row(*cells)
    row("---", *["--:"] * (len(cells) - 1))


@dataclasses.dataclass
class Target:
    """A figure measured in this run, and the bound that it must meet."""

    claim: str
    value: float
    at_least: float = 0
    at_most: float = float("inf")

    @property
    def met(self) -> bool:
        return self.at_least <= self.value <= self.at_most


def finish(targets: Iterable[Target]) -> None:
    """Print the targets, and exit with 1 if one is missed."""
    import jax
    import llvmlite.binding as llvm

    targets = list(targets)
    header("Targets", "Figure", "Measured", "Target", "Met")
    for target in targets:
        bound = f">= {target.at_least:g}" if target.at_least else f"<= {target.at_most:g}"
        verdict = (bound, "yes" if target.met else "NO") if bound != "<= inf" else ("none", "")
        row(target.claim, f"{target.value:.3g}", *verdict)
    print(
        f"\n{cores()} cores ({llvm.get_host_cpu_name()}), Python {platform.python_version()}, JAX "
        f"{jax.__version__}"
    )
    sys.exit(not all(target.met for target in targets))
