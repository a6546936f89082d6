"""Memory for a chunk's inputs and outputs, which the next chunk takes over.

The system hands out fresh pages one fault at a time, and clears them. For saved trajectories or a
large phi, that costs more than filling them does.
"""

import math
import weakref

import numpy as np
from numpy.typing import DTypeLike

_PAGE = 4096
# Smaller blocks come cheaply, and no chunk needs larger ones.
_LEAST_KEPT, _MOST_KEPT = 2**18, 2**26
# The blocks that no array uses any more, oldest first. Each operation on a dict is atomic.
_spare: dict[int, np.ndarray] = {}


def empty_on_page(shape: tuple[int, ...], dtype: DTypeLike = float) -> np.ndarray:
    """As `np.empty`. It begins on a page of memory, so it can go to the disk without a copy."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    room = _reused(size + _PAGE) if _LEAST_KEPT <= size <= _MOST_KEPT else _fresh(size + _PAGE)
    return room[-room.ctypes.data % _PAGE :][:size].view(dtype).reshape(shape)


def release_spare_memory() -> None:
    """Give back what was kept for further chunks."""
    _spare.clear()


def _fresh(size: int) -> np.ndarray:
    return np.empty(size, np.uint8)


def _reused(size: int) -> np.ndarray:
    spare = _spare.copy()
    taken = (_spare.pop(key, None) for key in spare if spare[key].size == size)
    if (block := next((each for each in taken if each is not None), None)) is None:
        # A new block takes the place of one of about its size, so that odd sizes cannot pile up.
        alike = (key for key in spare if spare[key].size.bit_length() == size.bit_length())
        _spare.pop(next(alike, 0), None)
        block = _fresh(size)
    # Every view holds on to this array, since it is the first whose base is not an array.
    room = np.frombuffer(block.data, np.uint8)
    weakref.finalize(room, _spare.__setitem__, id(block), block)
    return room
