"""A JAX function of one member, vmapped over an ensemble in blocks of one fixed size."""

import math
import threading
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jmix.solve.problem import Ensemble, Layout, Outputs, Results
from jmix.solve.workers import in_threads, platform


def block_size(layout: Layout) -> int:
    """Members to solve at once.

    On a CPU a block should fit in a core's cache; a GPU needs enough to fill it. The size depends
    on nothing else, because XLA rounds differently at different sizes.
    """
    numbers = sum(math.prod(shape.shape) for shape in layout.shapes)
    budget, least, most = (2**13, 8, 32) if platform() == "cpu" else (2**23, 64, 2**16)
    return int(np.clip(2 ** round(math.log2(budget / max(numbers, 1))), least, most))


class Blocks:
    """Compiled once, since a short block is filled up with copies of its last member."""

    def __init__(self, function: Callable[[Any], Outputs], layout: Layout, size: int) -> None:
        self._function = layout.over_members(function)
        self._size = size
        self._first_call = threading.Lock()
        self._compiled = False

    def __call__(self, ensemble: Ensemble, threads: int) -> Results:
        size = self._size

        def run(start: int) -> Results:
            block = ensemble.take(np.minimum(np.arange(start, start + size), ensemble.size - 1))
            if not self._compiled:
                # Threads that start together would each compile the same code.
                with self._first_call:
                    results = self._function(*block.arrays)
                    self._compiled = True
            else:
                results = self._function(*block.arrays)
            return jax.device_get(results)

        blocks = in_threads(
            run, range(0, ensemble.size, size), threads if platform() == "cpu" else 1
        )
        return {
            name: np.concatenate([b[name] for b in blocks])[: ensemble.size] for name in blocks[0]
        }
