"""A compiled program, run on an ensemble over all cores."""

import ctypes
import dataclasses
import functools
import hashlib
import json
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import llvmlite
import numpy as np
from jaxtyping import Float, PyTree

from jmix.files.cache import cached, keep, recall
from jmix.kernel import native
from jmix.kernel.driver import Source
from jmix.kernel.graph import UnsupportedError, precision
from jmix.kernel.identity import identity
from jmix.kernel.lanes import write_kernel
from jmix.kernel.memory import empty_on_page
from jmix.kernel.program import Ensemble, MemberLayout, Program, Results, Settings
from jmix.kernel.workers import in_threads

MOST_SCRATCH = 2**28


class Built(NamedTuple):
    """A kernel's code and its digest, with the parts of its `Source` that a caller needs."""

    code: bytes
    digest: str
    lanes: int
    scratch: int
    # Each output's name, shape and type.
    outputs: list[tuple[str, list[int], str]]
    arguments: list[int]
    common: int


def compiled(
    write: Callable[[], Source],
    translate: Callable[[str, native.Processor], bytes],
    program: Callable[..., Program],
    layout: MemberLayout,
    settings: Settings | None,
    target: native.Processor,
) -> Built:
    """The code for a program. Its source is written and translated only if none is cached."""

    def build() -> bytes:
        source = write()
        outputs = [(name, each.shape, str(each.dtype)) for name, each in source.outputs.items()]
        about = [source.lanes, source.scratch, outputs, source.arguments, source.common]
        header = json.dumps(about).encode() + b"\n"
        return cached(
            f"{llvmlite.__version__} {target} {header!r} {source.text}",
            lambda: header + translate(source.text, target),
        )

    # jmix's own models are known by name. A user's is traced each time, and known by its code.
    parts = (
        program,
        layout.member(layout.shapes),
        layout.varied,
        settings,
        target,
        str(precision()),
    )
    key = identity(*parts)
    content = recall(key) if key else None
    if content is None:
        content = build()
        # Tracing imports more of jmix, whose files may have been edited in the meantime.
        if key and key == identity(*parts):
            keep(key, content)
    header, _, code = content.partition(b"\n")
    return Built(code, hashlib.sha256(content).hexdigest(), *json.loads(header))


def saved_times(settings: Settings | None) -> Float[np.ndarray, "time"]:
    """A kernel reads one time past the last, which must never fall due."""
    return np.array([*(settings.times if settings else ()), math.inf], precision())


def _with_numbers(
    program: Callable[..., Program], layout: MemberLayout, settings: Settings | None
) -> tuple[Program, MemberLayout]:
    """For members that bring the settings' numbers along, so that new ones need no new kernel."""
    if settings is None:
        return program(None), layout

    def part(name: str) -> Callable[..., PyTree]:
        def call(pair: PyTree, *rest: PyTree) -> PyTree:
            member, numbers = pair
            return getattr(program(dataclasses.replace(settings, **numbers)), name)(member, *rest)

        return call

    shapes = {
        k: jax.ShapeDtypeStruct(np.shape(x), precision()) for k, x in settings.numbers().items()
    }
    return Program(*map(part, Program._fields)), layout.paired(shapes, varied=False)


class Kernel:
    """Machine code for one layout of ensemble. `program` is called only if none is cached.

    `for_few` says that it has so little to do that compiling it well would cost more than it saves.
    """

    def __init__(
        self,
        program: Callable[..., Program],
        layout: MemberLayout,
        settings: Settings | None = None,
        target: native.Processor | None = None,
        *,
        for_few: bool = False,
    ) -> None:
        target = target or native.host()
        self._times, self._numbers = saved_times(settings), settings.numbers() if settings else {}
        zeros = {name: np.zeros(np.shape(value)).tolist() for name, value in self._numbers.items()}
        blank = settings and dataclasses.replace(settings, **zeros)

        def write() -> Source:
            source = write_kernel(
                *_with_numbers(program, layout, settings), len(self._times) - 1, target
            )
            if source.scratch > MOST_SCRATCH:
                raise UnsupportedError(f"arrays that take {source.scratch >> 20} MB for each core")
            return source

        translate = functools.partial(native.compile_object, hastily=for_few)
        built = compiled(write, translate, program, layout, blank, target)
        code, self.digest, self._lanes, self._scratch, self._outputs, *_ = built
        self._function = native.load(code, "kernel", *[ctypes.c_void_p] * 4, *[ctypes.c_int64] * 2)

    def __call__(self, ensemble: Ensemble, threads: int) -> Results:
        real = self._times.dtype
        given = (*ensemble.arrays, *self._numbers.values())
        inputs = [np.ascontiguousarray(array, real) for array in given]
        outputs = [empty_on_page((ensemble.size, *shape), real) for _, shape, _ in self._outputs]
        pointers = [np.array([a.ctypes.data for a in each], np.uintp) for each in (inputs, outputs)]
        # Blocks long enough that lanes seldom idle at their ends, and several for each thread.
        blocks = 1 if threads == 1 else 2 * threads
        block = int(np.clip(-(-ensemble.size // blocks), 4 * self._lanes, 4096))

        def run(start: int) -> None:
            scratch = empty_on_page((self._scratch,), np.uint8)
            arrays = (array.ctypes.data for array in (*pointers, self._times, scratch))
            self._function(*arrays, start, min(start + block, ensemble.size))

        in_threads(run, range(0, ensemble.size, block), threads)
        pairs = zip(self._outputs, outputs, strict=True)
        return {name: output.astype(dtype, copy=False) for (name, _, dtype), output in pairs}
