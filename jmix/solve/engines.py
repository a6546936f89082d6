"""Choosing a back end for an ensemble, and giving hard members a second try."""

import dataclasses
import functools
import threading
from collections.abc import Callable
from typing import Any, Literal

import numpy as np

from jmix.errors import InputError
from jmix.solve.blocks import block_size, vmapped
from jmix.solve.fused.graph import UnsupportedError
from jmix.solve.fused.kernel import Kernel
from jmix.solve.iterated import iterated
from jmix.solve.pool import Pool
from jmix.solve.problem import Ensemble, Iteration, Layout, Outputs, Program, Results, Settings
from jmix.solve.workers import platform
from jmix.status import Status

Backend = Literal["auto", "fused", "diffrax"]
Runner = Callable[[Ensemble, int], Results]

# Under vmap all lanes step until the last member is done. Those that need more steps than this
# are set aside, and solved again on few lanes.
FIRST_TRY_STEPS = 2048
# Directions for each output, above which derivatives cost less in reverse through diffrax.
_MOST_FORWARD = {"fused": 250, "diffrax": 8}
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
                again = retry(ensemble.take(left), threads)
                for name in results.keys() & again.keys():
                    results[name][left] = again[name]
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
    """An engine that solves an ensemble of Problems or Iterations."""
    with _COMPILING:
        return _solver(layout, settings, backend, platform())


@functools.lru_cache(maxsize=32)
def _solver(layout: Layout, settings: Settings, backend: Backend, device: str) -> Engine:
    if isinstance(layout.member(layout.shapes), Iteration):
        steps = iterated(settings)
        kernel, reason = _fused(lambda: Kernel(steps, layout, settings.times), layout, backend)
        lanes = block_size(layout)
        return Engine(
            "fused" if kernel else "diffrax",
            reason,
            kernel or Pool(steps, layout, settings.times, lanes),
        )

    # These import diffrax, which an ensemble without trajectories does not need.
    from jmix.solve.adaptive import adaptive
    from jmix.solve.methods import Library, Unrolled, diffrax_solver
    from jmix.solve.reference import solve_backward

    problem = layout.member(layout.shapes)
    spread = problem.directions / max(len(problem.differentiated), 1)
    first: Runner | None = None
    reason = f"{problem.directions} derivatives are cheaper in reverse, which only diffrax has"
    if backend != "auto" or spread <= _MOST_FORWARD["fused"]:
        obstacle = "the implicit method that stiff = true asks for" if settings.stiff else ""
        first, reason = _fused(
            lambda: Kernel(adaptive(Unrolled(), settings), layout, settings.times),
            layout,
            backend,
            obstacle,
        )

    def on_diffrax(lanes: int, **changes: Any) -> Runner:
        changed = dataclasses.replace(settings, **changes)
        if spread > _MOST_FORWARD["diffrax"]:
            return vmapped(lambda own: solve_backward(own, changed), layout, lanes)
        return Pool(
            adaptive(Library(diffrax_solver(changed)), changed), layout, settings.times, lanes
        )

    name, lanes = "diffrax" if first is None else "fused", block_size(layout)
    few = max(lanes // 16, min(lanes, 4))
    retries: list[tuple[Runner, bool]] = []
    if first is None:
        first = on_diffrax(lanes, max_steps=min(settings.max_steps, FIRST_TRY_STEPS))
        if settings.max_steps > FIRST_TRY_STEPS:
            retries.append((on_diffrax(few), bool(settings.stiff)))
    if settings.stiff is None:
        retries.append((on_diffrax(few, stiff=True), True))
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
        return Engine(
            "diffrax", reason, vmapped(evaluate, layout, 8 * block_size(layout, with_state=False))
        )
    return Engine("fused", reason, kernel)
