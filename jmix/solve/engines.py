"""Choosing a back end for an ensemble, and giving hard members a second try."""

import dataclasses
import functools
import threading
from collections.abc import Callable
from typing import Any, Literal

import numpy as np

from jmix.errors import InputError
from jmix.solve.blocks import Blocks, block_size
from jmix.solve.fused.driver import Program
from jmix.solve.fused.graph import UnsupportedError
from jmix.solve.fused.kernel import Kernel
from jmix.solve.problem import Ensemble, Layout, Outputs, Results, Settings
from jmix.solve.workers import platform
from jmix.status import Status

Backend = Literal["auto", "fused", "diffrax"]
Runner = Callable[[Ensemble, int], Results]

# Under vmap a block waits for its slowest member. Those that need more steps than this are set
# aside, and solved again in small blocks.
FIRST_TRY_STEPS = 2048
# Threads that start together would each compile the same code.
_COMPILING = threading.Lock()


@dataclasses.dataclass(frozen=True)
class Engine:
    """Compiled code for one layout of ensemble: which back end it is, and why."""

    backend: str
    reason: str
    first: Runner
    # For the members that ran out of steps, in turn, each with whether it is implicit.
    retries: tuple[tuple[Runner, bool], ...] = ()
    stiff: bool = False

    def __call__(self, ensemble: Ensemble, threads: int) -> Results:
        results = self.first(ensemble, threads)
        stiff = np.full(ensemble.size, self.stiff)
        for retry, implicit in self.retries:
            left = np.flatnonzero(results["status"] == Status.STEP_LIMIT)
            if left.size:
                for name, values in retry(ensemble.take(left), threads).items():
                    results[name][left] = values
                stiff[left] = implicit
        return results | {"stiff": stiff}


def _fused(
    build: Callable[[], Kernel], layout: Layout, backend: Backend, obstacle: str = ""
) -> tuple[Kernel | None, str]:
    """The kernel if it should and can be used, and the reason for the choice."""
    if backend == "diffrax":
        return None, "asked for"
    if backend == "auto" and platform() != "cpu":
        return None, f"JAX has a {platform().upper()}, and the fused kernel runs on CPUs only"
    if any(shape.dtype == np.float32 for shape in layout.shapes):
        obstacle = "float32"
    if not obstacle:
        try:
            return build(), "asked for" if backend == "fused" else "the fastest on a CPU"
        except UnsupportedError as error:
            obstacle = str(error)
    reason = f"the fused kernel does not support {obstacle}"
    if backend == "fused":
        raise InputError(f'backend: {reason}. Choose "auto" or "diffrax".')
    return None, reason


def solver(layout: Layout, settings: Settings, backend: Backend) -> Engine:
    """An engine that solves an ensemble of Problems."""
    with _COMPILING:
        return _solver(layout, settings, backend, platform())


@functools.lru_cache(maxsize=32)
def _solver(layout: Layout, settings: Settings, backend: Backend, device: str) -> Engine:
    # Both import diffrax, which an ensemble without trajectories does not need.
    from jmix.solve.fused.tsit5 import tsit5
    from jmix.solve.reference import solve_one

    def blocks(size: int, **changes: Any) -> Blocks:
        changed = dataclasses.replace(settings, **changes)
        return Blocks(lambda problem: solve_one(problem, changed), layout, size)

    first: Runner | None
    first, reason = _fused(
        lambda: Kernel(tsit5(settings), layout, settings.times),
        layout,
        backend,
        "the implicit method that stiff = true asks for" if settings.stiff else "",
    )
    name, size = "diffrax" if first is None else "fused", block_size(layout)
    few = max(size // 16, 4)
    retries: list[tuple[Runner, bool]] = []
    if first is None:
        first = blocks(
            few if settings.stiff else size, max_steps=min(settings.max_steps, FIRST_TRY_STEPS)
        )
        if settings.max_steps > FIRST_TRY_STEPS:
            retries.append((blocks(max(few // 4, 1)), bool(settings.stiff)))
    if settings.stiff is None:
        retries.append((blocks(few, stiff=True), True))
    return Engine(name, reason, first, tuple(retries), bool(settings.stiff))


def evaluator(layout: Layout, backend: Backend) -> Engine:
    """An engine for an ensemble of callable pytrees that give Outputs and solve nothing."""
    with _COMPILING:
        return _evaluator(layout, "diffrax" if backend == "diffrax" else "auto", platform())


@functools.lru_cache(maxsize=32)
def _evaluator(layout: Layout, backend: Backend, device: str) -> Engine:
    def evaluate(member: Callable[[], Outputs], _: Any = None) -> Outputs:
        return member()

    kernel, reason = _fused(lambda: Kernel(Program(evaluate), layout), layout, backend)
    if kernel is None:
        return Engine("diffrax", reason, Blocks(evaluate, layout, block_size(layout)))
    return Engine("fused", reason, kernel)
