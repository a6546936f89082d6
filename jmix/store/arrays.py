"""Reading a result's variables straight from their chunks' files, which are raw arrays.

zarr would take several times as long over each file as reading it does.
"""

from collections.abc import Callable

import numpy as np
import xarray as xr
from xarray.core import indexing

from jmix.store.layout import Layout

# From a file's path in the result to its content, or to None if it is not to be read.
Read = Callable[[str], bytes | None]


def read_directly(result: xr.Dataset, layout: Layout, read: Read) -> xr.Dataset:
    """The result that zarr has opened, with variables that are read without it."""
    for name in layout.arrays:
        variable, stored = result.variables[layout.names[name]], _Stored(layout, name, read)
        if (variable.shape, variable.dtype) == (stored.shape, stored.dtype):
            lazy = indexing.LazilyIndexedArray(stored)
            variable.data = indexing.CopyOnWriteArray(lazy)  # type: ignore[arg-type]
    return result


class _Stored(xr.backends.BackendArray):
    def __init__(self, layout: Layout, name: str, read: Read) -> None:
        self._layout, self._name, self._read = layout, name, read
        self.shape, self.dtype = tuple(layout.nodes[name]["shape"]), layout.arrays[name].dtype

    def __getitem__(self, key: indexing.ExplicitIndexer) -> np.ndarray:
        support = indexing.IndexingSupport.OUTER
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._select)

    def _select(self, key: tuple[int | slice | np.ndarray, ...]) -> np.ndarray:
        """The rows come in rising order."""
        rows, *others = key
        if isinstance(rows, int):
            return self._select((slice(rows, rows + 1), *others))[0]
        array = self._layout.arrays[self._name]
        rows = np.arange(*rows.indices(self.shape[0])) if isinstance(rows, slice) else rows
        blank = np.broadcast_to(np.array(array.fill, self.dtype), array.shape)

        def part(chunk: np.ndarray, places: slice | np.ndarray) -> np.ndarray:
            return indexing.NumpyIndexingAdapter(chunk).oindex[
                indexing.OuterIndexer((places, *others))
            ]

        selected = np.empty((len(rows), *part(blank, slice(0)).shape[1:]), self.dtype)
        start = 0
        while start < len(rows):
            index = int(rows[start]) // len(blank)
            stop = int(np.searchsorted(rows, (index + 1) * len(blank)))
            content = self._read(self._layout.key(self._name, index))
            chunk = np.frombuffer(content, self.dtype).reshape(array.shape) if content else blank
            is_whole = stop - start == len(blank) and isinstance(key[0], slice)
            places = slice(None) if is_whole else rows[start:stop] - index * len(blank)
            selected[start:stop] = part(chunk, places)
            start = stop
        return selected
