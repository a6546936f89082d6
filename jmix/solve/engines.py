"""Choosing a back end for an ensemble, and giving hard members a second try."""

import dataclasses
import functools
import sys
import threading
from collections.abc import Callable, Iterable
from typing import Literal

import jax
import numpy as np
from jaxtyping import PyTree

from jmix.errors import InputError
from jmix.solve.blocks import block_size, evaluation_size, vmapped
from jmix.solve.fused.check import MEMBERS, DisagreementError, check
from jmix.solve.fused.graph import UnsupportedError
from jmix.solve.fused.kernel import Kernel
from jmix.solve.iterated import iterated
from jmix.solve.pool import Pool
from jmix.solve.probes import edition_of_members
from jmix.solve.problem import Ensemble, Iteration, Layout, Program, Results, Settings
from jmix.solve.workers import platform
from jmix.status import Status
from jmix.tracing import edition

Backend = Literal["auto", "fused", "diffrax"]
Runner = Callable[[Ensemble, int], Results]

# Under vmap all lanes step until the last member is done, and in reverse each step is kept. So
# members that need more steps than the first of these are solved again, on few lanes.
_STEPS = {"forward": (2048, sys.maxsize), "reverse": (512, 2**15)}
# Directions for each output, above which derivatives cost less in reverse through diffrax.
_MOST_FORWARD = {"fused": 100, "diffrax": 4}
# Threads that start together would each compile the same code.
_COMPILING = threading.RLock()


class LazyRunner:
    """One way to solve members, which is built and compiled only if some member comes to it."""

    def __init__(self, build: Callable[[], Runner], *, stiff: bool = False) -> None:
        self._build, self.stiff = functools.cache(build), stiff

    @property
    def runner(self) -> Runner:
        with _COMPILING:
            return self._build()


@dataclasses.dataclass(frozen=True)
class Engine:
    """Compiled code for one layout of ensemble: which back end it is, and why."""

    backend: str
    reason: str
    # Each takes the members that ran out of steps in the one before.
    attempts: tuple[LazyRunner, ...]
    # The digest of the user's code, under which each attempt is compiled when its turn comes.
    edition: str | None = None

    def __call__(self, ensemble: Ensemble, threads: int) -> Results:
        with edition(self.edition):
            return self._solve(ensemble, threads)

    def _solve(self, ensemble: Ensemble, threads: int) -> Results:
        first, *later = self.attempts
        results = first.runner(ensemble, threads) | {"stiff": np.full(ensemble.size, first.stiff)}
        for attempt in later:
            left = np.flatnonzero(results["status"] == Status.STEP_LIMIT)
            if left.size:
                again = attempt.runner(ensemble.take(left), threads)
                results["stiff"][left] = attempt.stiff
                for name in results.keys() & again.keys():
                    results[name][left] = again[name]
        return results


@dataclasses.dataclass(frozen=True)
class _Request:
    """All that an engine depends on, and some members on which to check a new kernel."""

    layout: Layout
    settings: Settings | None
    backend: Backend
    device: str
    edition: str | None
    members: Ensemble | None = dataclasses.field(compare=False)


def _engine(
    build: Callable[[_Request], Engine],
    layout: Layout,
    settings: Settings | None,
    backend: Backend,
    members: Ensemble | None,
) -> Engine:
    if members:
        spread = np.linspace(0, members.size - 1, min(members.size, MEMBERS))
        members = members.take(spread.astype(int))
    with _COMPILING:
        digest = edition_of_members(layout.member(layout.shapes))
        with edition(digest):
            return build(_Request(layout, settings, backend, platform(), digest, members))


def _fused(program: Callable[..., Program], request: _Request) -> tuple[Kernel | None, str]:
    """The kernel if it should and can be used, and the reason for the choice."""
    backend = request.backend
    if backend == "diffrax":
        return None, "asked for"
    if backend == "auto" and platform() != "cpu":
        return None, f"JAX has a {platform().upper()}, and the fused kernel runs on CPUs only"
    try:
        if not jax.config.jax_enable_x64:
            raise UnsupportedError("float32")
        kernel = Kernel(program, request.layout, request.settings)
        if request.members:
            check(kernel, request.members, request.settings)
        return kernel, "asked for" if backend == "fused" else "the fastest on a CPU"
    except UnsupportedError as error:
        reason = f"the fused kernel does not support {error}"
        # Outputs that solve nothing may need LAPACK, and are then left to XLA on any back end.
        if backend == "fused" and (request.settings or isinstance(error, DisagreementError)):
            raise InputError(f'backend: {reason}. Choose "auto" or "diffrax".') from None
        return None, reason


def _adaptive(settings: Settings, *, for_kernel: bool = True) -> Program:
    # These import diffrax, which a cached kernel does not need.
    from jmix.solve import adaptive, implicit, methods

    explicit = methods.Unrolled() if for_kernel else methods.Library()
    return adaptive.adaptive(implicit.Implicit(settings) if settings.stiff else explicit, settings)


def _forward(layout: Layout, settings: Settings, lanes: int) -> Runner:
    return Pool(_adaptive(settings, for_kernel=False), layout, settings.times, lanes)


def _reverse(layout: Layout, settings: Settings, lanes: int) -> Runner:
    from jmix.solve.backward import solve_backward

    slopes = vmapped(lambda problem: solve_backward(problem, settings), layout, lanes)
    if not settings.times:
        return slopes

    def plain(part: Callable[..., PyTree]) -> Callable[..., PyTree]:
        return lambda problem, *rest: part(problem.moved(np.zeros(problem.directions)), *rest)

    parts: Iterable[Callable[..., PyTree]] = _adaptive(settings)._asdict().values()
    samples = Pool(Program(*map(plain, parts)), layout, settings.times, lanes)
    return lambda *args: samples(*args) | slopes(*args)


_WAYS = {"forward": _forward, "reverse": _reverse}


def solver(
    layout: Layout, settings: Settings, backend: Backend, members: Ensemble | None = None
) -> Engine:
    """An engine that solves an ensemble of Problems or Iterations.

    A new kernel is checked against JAX on a few of the `members`. A user's model is traced at each
    call, to see whether it has changed, so keep the engine for as long as a sweep lasts.
    """
    return _engine(_solver, layout, settings, backend, members)


@functools.lru_cache(maxsize=32)
def _solver(request: _Request) -> Engine:
    layout, settings, backend = request.layout, request.settings, request.backend
    assert settings is not None
    problem = layout.member(layout.shapes)
    if isinstance(problem, Iteration):
        kernel, reason = _fused(iterated, request)
        only = LazyRunner(
            lambda: kernel or Pool(iterated(settings), layout, settings.times, block_size(layout))
        )
        return Engine("fused" if kernel else "diffrax", reason, (only,), request.edition)

    per_output = 0 if settings.stiff else problem.directions / max(len(problem.differentiated), 1)
    kernel = None
    reason = f"{problem.directions} derivatives cost less in reverse, which only diffrax has"
    if backend != "auto" or per_output <= _MOST_FORWARD["fused"]:
        kernel, reason = _fused(_adaptive, request)
    way = "reverse" if per_output > _MOST_FORWARD["diffrax"] else "forward"

    def on_diffrax(build: Callable[..., Runner], fewer: int, own: Settings) -> Runner:
        lanes = block_size(layout)
        return build(layout, own, max(lanes // fewer, min(lanes, 4)))

    def implicit() -> Runner:
        # The model's functions were checked with the first kernel.
        stiff = dataclasses.replace(settings, stiff=True)
        retry = dataclasses.replace(request, settings=stiff, backend="auto", members=None)
        again = kernel and _fused(_adaptive, retry)[0]
        return again or on_diffrax(_forward, 16, stiff)

    attempts = [LazyRunner(lambda: kernel, stiff=bool(settings.stiff))] if kernel else []
    limits = () if kernel else sorted({min(limit, settings.max_steps) for limit in _STEPS[way]})
    for limit, fewer in zip(limits, (1, 16), strict=False):
        own = dataclasses.replace(settings, max_steps=limit)
        build = functools.partial(on_diffrax, _WAYS[way], fewer, own)
        attempts.append(LazyRunner(build, stiff=bool(settings.stiff)))
    if settings.stiff is None:
        attempts.append(LazyRunner(implicit, stiff=True))
    return Engine("fused" if kernel else "diffrax", reason, tuple(attempts), request.edition)


def evaluator(layout: Layout, backend: Backend, members: Ensemble | None = None) -> Engine:
    """As `solver`, for an ensemble of callable pytrees that give Outputs and solve nothing."""
    return _engine(_evaluator, layout, None, backend, members)


def _calling(_: None) -> Program:
    return Program(lambda member, _: member())


@functools.lru_cache(maxsize=32)
def _evaluator(request: _Request) -> Engine:
    layout = request.layout
    kernel, reason = _fused(_calling, request)
    only = LazyRunner(
        lambda: kernel or vmapped(lambda member: member(), layout, evaluation_size(layout))
    )
    return Engine("fused" if kernel else "diffrax", reason, (only,), request.edition)


class Engines:
    """The engines of one sweep, so that a user's model is not traced again for each chunk."""

    def __init__(self) -> None:
        self._found: dict[tuple[Layout, Settings | None, Backend, str], Engine] = {}

    def __reduce__(self) -> tuple[type, tuple[()]]:
        # Machine code does not travel: another process finds its own.
        return Engines, ()

    def find(self, ensemble: Ensemble, settings: Settings | None, backend: Backend) -> Engine:
        """The solver for these members, or without settings their evaluator."""
        key = (ensemble.layout, settings, backend, platform())
        if key not in self._found:
            build = _solver if settings else _evaluator
            engine = _engine(build, ensemble.layout, settings, backend, ensemble)
            # A result records its last engine, so that one speaks for any that ran elsewhere.
            others = [own for own in [*self._found.values()] if own.backend != engine.backend]
            if others:
                rest = f"some outputs ran on {others[0].backend}, because {others[0].reason}"
                engine = dataclasses.replace(engine, reason=f"{engine.reason}; {rest}")
            self._found[key] = engine
        return self._found[key]
