"""Opening a stored result. What is damaged reads as not computed, with a warning."""

import json
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
import zarr.storage
from xarray.backends import ZarrBackendEntrypoint
from zarr.buffer.cpu import Buffer

from jmix.errors import InputError, warn
from jmix.files.atomic import read_file
from jmix.files.paths import local_path
from jmix.store.arrays import Read, read_directly
from jmix.store.bands import with_bands
from jmix.store.chunks import Chunks
from jmix.store.layout import COPY_AGAIN, ROOT, Layout, find_layout, read_layout
from jmix.store.runs import read_runs, with_runs

ResultSource = xr.Dataset | str | os.PathLike[str]

_AGAIN = "Run the command that made it again"


class _Checked:
    """Reads a result's files as zarr is to see them: a chunk is there whole, or not at all."""

    def __init__(self, chunks: Chunks) -> None:
        self._chunks, self._warned = chunks, False
        self.damaged = chunks.layout.damaged(chunks.folder)

    def __call__(self, key: str) -> bytes | None:
        chunks, (name, _, place) = self._chunks, key.partition("/c/")
        if key in self.damaged:
            return chunks.layout.files.get(key)
        if name in chunks.layout.arrays and not self.is_whole(int(place.partition("/")[0])):
            return None
        return read_file(chunks.folder / key)

    def is_whole(self, index: int, *, thorough: bool = True) -> bool:
        """Whether a chunk is finished and sound. The first that is damaged gives a warning."""
        if not self._chunks.is_marked(index):
            return False
        if (fault := self._chunks.fault(index, thorough=thorough)) and not self._warned:
            self._warned = True
            warn(
                f"{self._chunks.folder}: it is damaged: {fault}. The members of each damaged chunk "
                f"count as not computed. {_AGAIN} to compute them."
            )
        return not fault


class _Buffers(Mapping[str, Buffer]):
    """Files in the form that zarr's store in memory takes."""

    def __init__(self, layout: Layout, read: Read) -> None:
        self._listed, self._read = layout.files, read

    def __getitem__(self, key: str) -> Buffer:
        if (content := self._read(key)) is None:
            raise KeyError(key)
        return Buffer.from_bytes(content)

    def __iter__(self) -> Iterator[str]:
        return iter(self._listed)

    def __len__(self) -> int:
        return len(self._listed)


def open_files(layout: Layout, read: Read) -> xr.Dataset:
    """The zarr store whose files `read` gives, as a Dataset that loads nothing until asked."""
    buffers: Any = _Buffers(layout, read)
    result = _open(zarr.storage.MemoryStore(buffers, read_only=True))
    if "left_out" in result.attrs:
        # Members that are selected or sorted must still be known, for their inputs to be made.
        return result.assign_coords(member=pd.RangeIndex(result.sizes["member"]))
    return result


def _open(store: Any) -> xr.Dataset:
    return _with_names(
        xr.open_dataset(store, engine=ZarrBackendEntrypoint, chunks=None, cache=False)
    )


def _with_names(result: xr.Dataset) -> xr.Dataset:
    """The result with the study's names, where its folders had to have others."""
    renamed = {key: name for key, name in attribute(result, "renamed").items() if key in result}
    return result.rename(renamed) if renamed else result


def open_chunks(chunks: Chunks) -> xr.Dataset:
    """A result with the speed of its runs. Sizes are checked at once, and content as it is read."""
    folder, read, runs = chunks.folder, _Checked(chunks), read_runs(chunks.folder)
    if lost := chunks.layout.lost_coordinates():
        raise InputError(folder, f"its coordinate {lost[0]} is damaged. {_AGAIN} to mend it.")
    if damaged := [*read.damaged, *(key for key, run in runs.items() if run is None)]:
        warn(f"{folder}: {damaged[0]} is damaged, and jmix does without it. {_AGAIN} to mend it.")
    whole = [index for index in sorted(chunks.marked()) if read.is_whole(index, thorough=False)]
    if doubt := next(filter(None, map(chunks.doubt, whole)), None):
        cause = f"{doubt} and may be damaged, and there is no checksum to tell"
        warn(f"{folder}: {cause}. {_AGAIN} to make sure.")
    result = with_bands(read_directly(open_files(chunks.layout, read), chunks.layout, read))
    return with_runs(result, [run for run in runs.values() if run])


def open_result(source: ResultSource) -> xr.Dataset:
    """A result from its folder. A Dataset is passed through."""
    if isinstance(source, str | os.PathLike):
        folder = local_path(source)
        return _open_folder(folder.absolute(), read_layout(folder))
    has_members = isinstance(source, xr.Dataset) and "member" in source.dims
    if not (has_members and "spec" in source.attrs and "status" in source):
        raise InputError("result", "not a jmix result. Give what jmix.run returned, or its folder.")
    if "source" in source.encoding:
        _check_origin(Path(source.encoding["source"]), source.attrs["spec"])
    return _with_names(source)


def _open_folder(folder: Path, layout: Layout) -> xr.Dataset:
    try:
        if layout.is_copy:
            return _open(zarr.storage.LocalStore(folder, read_only=True))
        return open_chunks(Chunks(folder, layout))
    except InputError:
        raise
    except (ValueError, KeyError, TypeError):
        raise InputError(folder, f"its {ROOT} is damaged. {COPY_AGAIN}") from None


def _check_origin(folder: Path, spec: str) -> None:
    """Refuse what xarray itself has opened, if it read a damaged folder without noticing."""
    layout = find_layout(folder) if folder.is_dir() else None
    if layout and not layout.is_copy and layout.attributes.get("spec") == spec:
        chunks = Chunks(folder, layout)
        if fault := next(filter(None, map(chunks.fault, chunks.marked())), None):
            remedy = f"{_AGAIN}, or give the folder in place of the Dataset to use what is whole."
            raise InputError(folder, f"it is damaged: {fault}. {remedy}")


def named(result: xr.Dataset, role: str) -> list[str]:
    """The result's inputs or outputs, in the order of its spec."""
    names = [str(name) for name in result if result.variables[name].attrs.get("role") == role]
    spec = attribute(result, "spec")
    listed = [*(key.split("[")[0] for key in spec.get("vary", ())), *spec["record"]["outputs"]]
    return sorted(names, key=[*listed, *sorted(names)].index)


def solved_for(result: xr.Dataset) -> list[str]:
    """The outputs that are the transmission which was solved for from `r0`."""
    outputs = named(result, "output")
    return [name for name in outputs if result[name].attrs["long_name"].endswith("for from r0")]


def blocks(result: xr.Dataset) -> Iterator[xr.Dataset]:
    """The result in whole chunks of members, so that any size can be read."""
    chunk = result.attrs.get("chunk_size", 2**15)
    per_chunk = max(result.nbytes * chunk // max(result.sizes["member"], 1), 1)
    step = chunk * int(np.clip(2**26 // per_chunk, 1, max(2**18 // chunk, 1)))
    for start in range(0, result.sizes["member"], step):
        yield result.isel(member=slice(start, start + step))


def start_of(result: xr.Dataset) -> str | None:
    """The day of time 0 as ISO text, if the run has a calendar."""
    return attribute(result, "spec").get("solve", {}).get("start")


def attribute(result: xr.Dataset, name: str) -> Any:
    """An attribute that is stored as JSON; empty if the result has none."""
    return json.loads(result.attrs.get(name, "{}"))
