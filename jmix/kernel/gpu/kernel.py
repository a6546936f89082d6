"""A compiled program, run on an ensemble with one member to each thread of a GPU."""

import contextlib
import dataclasses
import functools
import itertools
import math
import threading
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, cast

import numpy as np
from jaxtyping import Bool, Float, Int

from jmix.kernel.cpu import compiled, saved_times
from jmix.kernel.gpu import cuda, ptx
from jmix.kernel.gpu.driver import write_gpu_kernel
from jmix.kernel.graph import precision
from jmix.kernel.memory import empty_on_page
from jmix.kernel.pending import Pending
from jmix.kernel.program import Ensemble, MemberLayout, Program, Results, Settings
from jmix.kernel.thread import MOST_LOCAL, THREADS

# The cycles after which a thread takes no more members, and those after which it gives up the one
# that it has, on a card with a display. At 1 GHz that is half of the 2 s which Windows allows.
PATIENCE = (2**28, 2**30)
_FOR_EVER = 2**62
_ALIGNMENT = 256
# Members whose columns are turned into rows at a time, so that both stay in the host's cache.
_TURNED = 256


class Solved(NamedTuple):
    """A member that has not finished was given up for its length, and its results are void."""

    results: Results
    finished: Bool[np.ndarray, "member"]


class GpuKernel:
    """PTX for one layout of ensemble, in JAX's precision. Building it needs no card."""

    def __init__(
        self,
        program: Callable[..., Program],
        layout: MemberLayout,
        settings: Settings | None = None,
    ) -> None:
        self.precision, self._times = precision(), saved_times(settings)
        self.built = compiled(
            lambda: write_gpu_kernel(program(settings), layout, len(self._times) - 1),
            ptx.compile_ptx,
            program,
            layout,
            settings,
            ptx.TARGET,
        )
        self.digest, self.ptx = self.built.digest, self.built.code
        # The bytes of each thread's arrays, if they are too many for its local memory.
        self.scratch = self.built.scratch if self.built.scratch > MOST_LOCAL else 0
        self.shapes = {name: tuple(shape) for name, shape, _ in self.built.outputs}
        starts = list(itertools.accumulate(map(math.prod, self.shapes.values()), initial=0))
        # Each output's first row in the table of them, and that table's height.
        self.first_rows, self.rows = dict(zip(self.shapes, starts, strict=False)), starts[-1]
        self._loaded: dict[cuda.Card, cuda.Loaded] = {}
        self._loading = threading.Lock()

    def on(self, card: cuda.Card) -> cuda.Loaded:
        """The kernel on a card, with no more blocks than half of a workspace has arrays for."""
        with self._loading:
            if card not in self._loaded:
                loaded = card.load(self.ptx, THREADS)
                blocks = min(loaded.blocks, card.room // 2 // max(self.scratch * THREADS, 1))
                if not blocks:
                    raise cuda.CudaError(
                        f"each thread needs {self.scratch:,} bytes, and the card's free memory "
                        f"allows {card.room // 2 // THREADS:,}"
                    )
                self._loaded[card] = loaded._replace(blocks=blocks)
            return self._loaded[card]

    def shared(self, ensemble: Ensemble) -> Float[np.ndarray, "number"]:
        """The times, the inputs that all members share, and room for what follows from those."""
        pairs = zip(ensemble.arrays, ensemble.layout.varied, strict=True)
        given = (array.ravel() for array, varied in pairs if not varied)
        room = np.zeros(self.built.common)
        return np.concatenate([self._times, *given, room]).astype(self.precision)

    def __call__(
        self, ensemble: Ensemble, most_blocks: int = 2**31, only: str | None = None
    ) -> Solved:
        """Solve on this thread's card, for all outputs or `only` one. A CudaError says why not."""
        for array in ensemble.arrays:
            if array.dtype.kind in "iu" and (array.astype(self.precision) != array).any():
                raise cuda.CudaError(f"the model has an integer too large for {self.precision}")
        results = {
            name: empty_on_page((ensemble.size, *shape), dtype)
            for name, shape, dtype in self.built.outputs
            if only in (None, name)
        }
        card, finished = cuda.card(), np.empty(ensemble.size, bool)
        parts = 1
        while not (whole := _Launch(card, self, ensemble, -(-ensemble.size // parts))).fits:
            if whole.members == 1:
                raise cuda.CudaError("one member takes more memory than the card has free")
            parts = min(max(parts + 1, parts * 5 // 4), ensemble.size)
        for start in range(0, ensemble.size, whole.members):
            part = slice(start, min(start + whole.members, ensemble.size))
            launch = _Launch(card, self, ensemble, part.stop - start)
            finished[part] = launch(part, {k: x[part] for k, x in results.items()}, most_blocks)
        return Solved(results, finished)


@dataclasses.dataclass(frozen=True, eq=False)
class Recipe:
    """A kernel that makes members' inputs from their keys, and the host's way to the same ones.

    It runs ahead of each kernel that reads them. That is little beside solving, and so nothing
    need be kept on the card between launches, or be lost with it.
    """

    kernel: GpuKernel
    keys: Float[np.ndarray, "member ..."]
    on_host: Callable[[], Mapping[str, np.ndarray]]

    def pending(self, name: str) -> Pending:
        return Pending(self, name, (len(self.keys), *self.kernel.shapes[name]))

    def ensemble(self, members: slice | Int[np.ndarray, "chosen"] = slice(None)) -> Ensemble:
        return Ensemble.of(self.keys[0], self.keys[members])

    def fetch(self, name: str, members: slice | Int[np.ndarray, "chosen"]) -> np.ndarray:
        with contextlib.suppress(cuda.CudaError):
            results, finished = self.kernel(self.ensemble(members), only=name)
            if finished.all():
                return results[name]
        return self._made_on_host[name][members]

    @functools.cached_property
    def _made_on_host(self) -> Mapping[str, np.ndarray]:
        return self.on_host()


class _Stage(NamedTuple):
    """One kernel of a launch, and the bytes of the workspace that are sent for it."""

    kernel: GpuKernel
    inputs: Sequence[np.ndarray | Pending]
    shared: Float[np.ndarray, "number"]
    # The count of members that its threads have taken, and a flag for each that is finished.
    taken: slice
    finished: slice
    # For `shared`; for where each input's table begins; and for those of the tables that are sent.
    numbers: slice
    places: slice
    tables: Sequence[slice | None]


class _Launch:
    """Some members' way through a workspace: one copy to the card, the kernels, and one back.

    What is sent comes first there, then what is fetched, and last what the host never sees.
    """

    def __init__(
        self, card: cuda.Card, kernel: GpuKernel, ensemble: Ensemble, members: int
    ) -> None:
        self._card, self.members, self._size = card, members, 0
        self._solver, self._maker = self._stage(kernel, ensemble), None
        if pending := [each for each in self._solver.inputs if isinstance(each, Pending)]:
            (recipe,) = {cast(Recipe, each.origin) for each in pending}
            self._maker = self._stage(recipe.kernel, recipe.ensemble())
        self._stages = [stage for stage in (self._maker, self._solver) if stage]
        self._outputs = self._reserve(kernel.rows * members * kernel.precision.itemsize)
        self._made = self._reserve(self._maker.kernel.rows * members * 8 if self._maker else 0)
        scratch = (each.kernel.scratch * self._blocks(each) * THREADS for each in self._stages)
        self._scratch = self._reserve(max(scratch))
        self.fits = self._size <= card.room and self._outputs.stop <= cuda.MOST_PINNED

    def _reserve(self, size: int) -> slice:
        start = self._size
        self._size += -(-size // _ALIGNMENT) * _ALIGNMENT
        return slice(start, start + size)

    def _stage(self, kernel: GpuKernel, ensemble: Ensemble) -> _Stage:
        inputs = list(itertools.compress(ensemble.arrays, ensemble.layout.varied))
        shared = kernel.shared(ensemble)
        small = map(self._reserve, (8, self.members, shared.nbytes, 8 * len(inputs)))
        taken, finished, numbers, places = small
        tables = [
            None if isinstance(each, Pending) else self._reserve(8 * self.members * each[0].size)
            for each in inputs
        ]
        return _Stage(kernel, inputs, shared, taken, finished, numbers, places, tables)

    def _blocks(self, stage: _Stage) -> int:
        return min(-(-self.members // THREADS), stage.kernel.on(self._card).blocks)

    def __call__(
        self, part: slice, results: Results, most_blocks: int
    ) -> Bool[np.ndarray, "member"]:
        """Fill in the results of these members of the ensemble, and tell which are finished."""
        kernel, outputs = self._solver.kernel, self._outputs
        with self._card.workspace(self._size, outputs.stop) as space:
            for stage in self._stages:
                self._fill(space, stage, part)
            space.send(slice(0, outputs.start))
            soft, hard = PATIENCE if self._card.has_display else (_FOR_EVER, _FOR_EVER)
            if self._maker:
                self._run(space, self._maker, self._made, most_blocks, (soft, _FOR_EVER))
            self._run(space, self._solver, outputs, most_blocks, (soft, hard))
            row, tables = self.members * kernel.precision.itemsize, {}
            for name in results:
                start = outputs.start + row * kernel.first_rows[name]
                tables[name] = slice(start, start + row * math.prod(kernel.shapes[name]))
            space.fetch(self._solver.finished, *(x for x in tables.values() if x.stop > x.start))
            # A member that fails leaves its later samples unwritten, and they may hold any bits.
            with np.errstate(invalid="ignore"):
                for name, array in results.items():
                    _copy(array, _as_table(space.host[tables[name]].view(kernel.precision), array))
            return space.host[self._solver.finished] != 0

    def _fill(self, space: cuda.Workspace, stage: _Stage, part: slice) -> None:
        space.host[stage.taken.start : stage.finished.stop] = 0
        space.host[stage.numbers] = stage.shared.view(np.uint8)
        places = space.host[stage.places].view(np.int64)
        for number, (array, table) in enumerate(zip(stage.inputs, stage.tables, strict=True)):
            if isinstance(array, Pending):
                assert self._maker
                row = self._maker.kernel.first_rows[array.name]
                places[number] = self._made.start // 8 + row * self.members
            elif table:
                places[number] = table.start // 8
                _copy(_as_table(space.host[table].view(float), array[part]), array[part])

    def _run(
        self,
        space: cuda.Workspace,
        stage: _Stage,
        outputs: slice,
        most_blocks: int,
        patience: tuple[int, int],
    ) -> None:
        """Launch a kernel until all the members have been taken."""
        parts = (stage.places, outputs, stage.numbers, stage.numbers, self._scratch)
        starts = (0, *(part.start for part in (*parts, stage.taken, stage.finished)))
        loaded, built = stage.kernel.on(self._card), stage.kernel.built

        def launch(blocks: int, members: int) -> None:
            pointers = (np.uint64(space.address + start) for start in starts)
            counts = np.array([members, *patience], np.int64)
            space.launch(loaded, blocks, [*pointers, *counts, *stage.shared[built.arguments]])

        if built.common:
            launch(1, 0)
        while True:
            launch(min(self._blocks(stage), most_blocks), self.members)
            if patience[0] == _FOR_EVER:
                return
            space.fetch(stage.taken)
            if space.host[stage.taken].view(np.int64)[0] >= self.members:
                return


def _as_table(memory: Float[np.ndarray, "number"], like: np.ndarray) -> np.ndarray:
    """A view of memory in an array's shape, in which the members vary fastest."""
    return np.moveaxis(memory.reshape(*like.shape[1:], len(like)), -1, 0)


def _copy(target: np.ndarray, source: np.ndarray) -> None:
    step = _TURNED if target[0].size > 1 else len(target)
    for start in range(0, len(target), step):
        target[start : start + step] = source[start : start + step]
