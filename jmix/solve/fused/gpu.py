"""A compiled program, run on an ensemble with one member to each thread of a GPU."""

import itertools
import math
from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from jmix.solve.fused import cuda, ptx
from jmix.solve.fused.driver import Source, write_gpu_kernel
from jmix.solve.fused.graph import UnsupportedError, precision
from jmix.solve.fused.kernel import compiled, saved_times
from jmix.solve.fused.thread import THREADS
from jmix.solve.problem import Ensemble, Layout, Program, Results, Settings
from jmix.solve.workers import card_number

# A card gives a thread 512 kB of local memory at most, and spilled registers need some of it.
_MOST_SCRATCH = 2**18
_ALIGNMENT = 256


class GpuKernel:
    """PTX for one layout of ensemble, in JAX's precision. Building it needs no card."""

    def __init__(
        self, program: Callable[..., Program], layout: Layout, settings: Settings | None = None
    ) -> None:
        self._precision, self._times = precision(), saved_times(settings)

        def write() -> Source:
            source = write_gpu_kernel(program(settings), layout, len(self._times) - 1)
            if source.scratch > _MOST_SCRATCH:
                raise UnsupportedError(f"arrays of {source.scratch >> 10} kB for each GPU thread")
            return source

        self._built = compiled(write, ptx.compile_ptx, program, layout, settings, ptx.TARGET)
        self.digest, self.ptx = self._built.digest, self._built.code
        self._loaded: dict[cuda.Card, cuda.Loaded] = {}

    def __call__(self, ensemble: Ensemble, threads: int, most_blocks: int = 2**31) -> Results:
        """Solve on this thread's card. A CudaError says why that failed."""
        card = cuda.card(card_number())
        if card not in self._loaded:
            self._loaded[card] = card.load(self.ptx, THREADS)
        kernel = self._loaded[card]._replace(blocks=min(self._loaded[card].blocks, most_blocks))
        shared, own = self._inputs(ensemble)
        results = {
            name: np.empty((ensemble.size, *shape), dtype)
            for name, shape, dtype in self._built.outputs
        }
        rows = sum(array[0].size for array in (*own, *results.values()))
        room = cuda.WORKSPACE_BYTES - shared.nbytes - 4 * _ALIGNMENT
        if (most := room // (rows * shared.itemsize)) < 1:
            raise cuda.CudaError(f"one member takes more than {cuda.WORKSPACE_BYTES >> 20} MB")
        with card.workspace() as space:
            for start in range(0, ensemble.size, most):
                part = slice(start, start + most)
                outputs = [array[part] for array in results.values()]
                self._launch(kernel, space, shared, [array[part] for array in own], outputs)
        return results

    def _inputs(self, ensemble: Ensemble) -> tuple[Float[np.ndarray, "number"], list[np.ndarray]]:
        """The times followed by what all members share, and the arrays that vary."""
        for array in ensemble.arrays:
            if array.dtype.kind in "iu" and (array.astype(self._precision) != array).any():
                raise cuda.CudaError(f"the model has an integer too large for {self._precision}")
        pairs = list(zip(ensemble.arrays, ensemble.layout.varied, strict=True))
        shared = [self._times, *(array.ravel() for array, varied in pairs if not varied)]
        own = [array for array, varied in pairs if varied]
        return np.concatenate(shared).astype(self._precision), own

    def _launch(
        self,
        kernel: cuda.Loaded,
        space: cuda.Workspace,
        shared: Float[np.ndarray, "number"],
        inputs: list[np.ndarray],
        outputs: list[np.ndarray],
    ) -> None:
        # A workspace holds the count of members taken, what they share, the inputs and the outputs.
        sizes = [2, shared.size, *(sum(each.size for each in part) for part in (inputs, outputs))]
        padded = (math.ceil(size * shared.itemsize / _ALIGNMENT) * _ALIGNMENT for size in sizes)
        starts = list(itertools.accumulate(padded, initial=0))
        taken, common, own, found = (
            space.host[start:stop].view(self._precision)
            for start, stop in itertools.pairwise(starts)
        )
        taken[:], common[: shared.size] = 0, shared
        for array, table in zip(inputs, _tables(own, inputs), strict=True):
            table[...] = array
        members = len(outputs[0])
        addresses = [np.uint64(space.address + starts[part]) for part in (2, 3, 1, 0)]
        arguments = [*addresses, np.int64(members), *shared[self._built.arguments]]
        cuda.launch(kernel, members, arguments, space, slice(*starts[3:]))
        # A member that fails leaves its later samples unwritten, and they may hold any bits.
        with np.errstate(invalid="ignore"):
            for array, table in zip(outputs, _tables(found, outputs), strict=True):
                array[...] = table


def _tables(memory: Float[np.ndarray, "number"], arrays: list[np.ndarray]) -> list[np.ndarray]:
    """Views of memory in the arrays' shapes, one after another, in which members vary fastest."""
    starts = itertools.accumulate((array.size for array in arrays), initial=0)
    return [
        np.moveaxis(memory[start : start + array.size].reshape(*array.shape[1:], len(array)), -1, 0)
        for array, start in zip(arrays, starts, strict=False)
    ]
