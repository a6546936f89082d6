"""A compiled program, run on an ensemble over all cores."""

import ctypes
import hashlib
import json
import math
from collections.abc import Callable

import llvmlite
import numpy as np

from jmix.solve.cache import cached, keep, recall
from jmix.solve.fused import native
from jmix.solve.fused.driver import write_kernel
from jmix.solve.fused.graph import UnsupportedError
from jmix.solve.fused.identity import identity
from jmix.solve.problem import Ensemble, Layout, Program, Results, Settings
from jmix.solve.workers import in_threads

MOST_SCRATCH = 2**28


class Kernel:
    """Machine code for one layout of ensemble. `program` is called only if none is cached."""

    def __init__(
        self,
        program: Callable[..., Program],
        layout: Layout,
        settings: Settings | None = None,
        target: native.Target | None = None,
    ) -> None:
        target = target or native.host()
        # The kernel reads one time past the last, which must never fall due.
        self._times = np.array([*(settings.times if settings else ()), math.inf])

        def build() -> bytes:
            source = write_kernel(program(settings), layout, len(self._times) - 1, target)
            if source.scratch > MOST_SCRATCH:
                raise UnsupportedError(f"arrays that take {source.scratch >> 20} MB for each core")
            outputs = [(name, each.shape, str(each.dtype)) for name, each in source.outputs.items()]
            header = json.dumps([source.lanes, source.scratch, outputs]).encode() + b"\n"

            return cached(
                f"{llvmlite.__version__} {target} {header!r} {source.text}",
                lambda: header + native.compile_object(source.text, target),
            )

        # jmix's own models are known by name. A user's is traced each time, and known by its code.
        parts = (program, layout.member(layout.shapes), layout.varied, settings, target)
        key = identity(*parts)
        content = recall(key) if key else None
        if content is None:
            content = build()
            # Tracing imports more of jmix, whose files may have been edited in the meantime.
            if key and key == identity(*parts):
                keep(key, content)
        self.digest = hashlib.sha256(content).hexdigest()
        header, _, code = content.partition(b"\n")
        self._lanes, self._scratch, self._outputs = json.loads(header)
        self._function = native.load(code, "kernel", *[ctypes.c_void_p] * 4, *[ctypes.c_int64] * 2)

    def __call__(self, ensemble: Ensemble, threads: int) -> Results:
        inputs = [np.ascontiguousarray(array, np.float64) for array in ensemble.arrays]
        outputs = [np.empty((ensemble.size, *shape)) for _, shape, _ in self._outputs]
        pointers = [np.array([a.ctypes.data for a in each], np.uintp) for each in (inputs, outputs)]
        # Blocks long enough that lanes seldom idle at their ends, and several for each thread.
        blocks = 1 if threads == 1 else 2 * threads
        block = int(np.clip(-(-ensemble.size // blocks), 4 * self._lanes, 4096))

        def run(start: int) -> None:
            scratch = np.empty(self._scratch + 64, np.uint8)
            aligned = scratch.ctypes.data + -scratch.ctypes.data % 64
            arrays = (array.ctypes.data for array in (*pointers, self._times))
            self._function(*arrays, aligned, start, min(start + block, ensemble.size))

        in_threads(run, range(0, ensemble.size, block), threads)
        pairs = zip(self._outputs, outputs, strict=True)
        return {name: output.astype(dtype, copy=False) for (name, _, dtype), output in pairs}
