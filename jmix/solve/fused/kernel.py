"""A compiled program, run on an ensemble over all cores."""

import ctypes
import math
from collections.abc import Iterable

import llvmlite
import numpy as np

from jmix.solve.cache import cached
from jmix.solve.fused import native
from jmix.solve.fused.driver import write_kernel
from jmix.solve.fused.graph import UnsupportedError
from jmix.solve.problem import Ensemble, Layout, Program, Results
from jmix.solve.workers import in_threads

MOST_SCRATCH = 2**28


class Kernel:
    """Machine code for one program and one layout of ensemble."""

    def __init__(
        self,
        program: Program,
        layout: Layout,
        times: Iterable[float] = (),
        target: native.Target | None = None,
    ) -> None:
        self._target = target or native.host()
        # The kernel reads one time past the last, which must never fall due.
        self._times = np.array([*times, math.inf])
        self._source = write_kernel(program, layout, len(self._times) - 1, self._target)
        if self._source.scratch > MOST_SCRATCH:
            raise UnsupportedError(
                f"arrays that take {self._source.scratch >> 20} MB for each core"
            )
        text, target = self._source.text, self._target
        code = cached(
            f"{llvmlite.__version__} {target} {text}", lambda: native.compile_object(text, target)
        )
        self._function = native.load(code, "kernel", *[ctypes.c_void_p] * 4, *[ctypes.c_int64] * 2)

    def __call__(self, ensemble: Ensemble, threads: int) -> Results:
        wanted = self._source.outputs
        inputs = [np.ascontiguousarray(array, np.float64) for array in ensemble.arrays]
        outputs = [np.empty((ensemble.size, *each.shape)) for each in wanted.values()]
        pointers = [np.array([a.ctypes.data for a in each], np.uintp) for each in (inputs, outputs)]
        # Blocks long enough that lanes seldom idle at their ends, and several for each thread.
        block = int(np.clip(ensemble.size // (4 * threads), 4 * self._target.lanes, 4096))

        def run(start: int) -> None:
            scratch = np.empty(self._source.scratch + 64, np.uint8)
            aligned = scratch.ctypes.data + -scratch.ctypes.data % 64
            arrays = (array.ctypes.data for array in (*pointers, self._times))
            self._function(*arrays, aligned, start, min(start + block, ensemble.size))

        in_threads(run, range(0, ensemble.size, block), threads)
        return {
            name: output.astype(each.dtype, copy=False)
            for (name, each), output in zip(wanted.items(), outputs, strict=True)
        }
