"""A result as a zarr store: made whole at once, then filled chunk by chunk.

Each chunk has one writer, each file appears by an atomic rename, and `status` is written last. So
a chunk counts as done only when all of it is there, whenever the writer is killed.
"""

import contextlib
import dataclasses
import functools
import importlib.metadata
import json
import math
import os
import shutil
import uuid
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import zarr
import zarr.storage

from jmix.errors import InputError
from jmix.kinds import OPAQUE
from jmix.results.opening import FORMAT_VERSION, is_result, read_attributes
from jmix.solve.problem import Results
from jmix.solve.workers import device_name
from jmix.spec.study import Study
from jmix.status import Status

_CHUNK_BYTES = 2**25
_PACKAGES = ("jmix", "jax", "diffrax", "llvmlite", "numpy", "scipy")


def member_bytes(study: Study) -> int:
    """What one member takes, in memory and on disk."""
    return sum(
        np.dtype(variable.dtype).itemsize
        * math.prod(len(study.coordinates[d]) for d in variable.dims)
        for variable in study.variables.values()
    )


def chunk_size(study: Study) -> int:
    """Members in a chunk: at most 32 MB of them, and few enough that shards have some each."""
    shared = max(study.design.size // 32, 2048)
    size = max(min(_CHUNK_BYTES // member_bytes(study), shared, 2**15), 1)
    return min(2 ** (size.bit_length() - 1), study.design.size)


@dataclasses.dataclass
class Store:
    """A result that is being filled: a folder, or memory."""

    place: Any
    members: int
    chunk: int

    @property
    def chunks(self) -> int:
        return -(-self.members // self.chunk)

    def span(self, index: int) -> tuple[int, int]:
        return index * self.chunk, min((index + 1) * self.chunk, self.members)

    def count(self, index: int) -> int:
        return len(range(*self.span(index)))

    def missing(self, shard: tuple[int, int]) -> list[int]:
        """A shard's chunks that are not yet complete."""
        folder = self.place / "status" / "c" if isinstance(self.place, Path) else None
        done = set(os.listdir(folder) if folder and folder.is_dir() else ())
        return [index for index in range(shard[0], self.chunks, shard[1]) if str(index) not in done]

    def write(self, index: int, results: Results) -> None:
        start, stop = self.span(index)
        with _writing(self.place):
            for name in sorted(results, key=lambda name: name == "status"):
                self._arrays[name][start:stop] = results[name]

    def note_run(self, members: int, seconds: float) -> None:
        """Keep a run's speed, in a group of its own so that shards never write the same file."""
        with _writing(self.place):
            attributes = {"members": members, "seconds": seconds}
            zarr.create_group(self.place, path=f"runs/{uuid.uuid4().hex}", attributes=attributes)

    @functools.cached_property
    def _arrays(self) -> dict[str, Any]:
        # Looking for chunks that hold only the fill value costs as much as writing them.
        return {
            name: array.with_config({"write_empty_chunks": True})
            for name, array in zarr.open_group(self.place, mode="r+").arrays()
        }


def in_memory(study: Study, chunk: int | None) -> Store:
    """An empty result in memory."""
    needed = study.design.size * member_bytes(study)
    if hasattr(os, "sysconf") and 2 * needed > os.sysconf("SC_PAGE_SIZE") * os.sysconf(
        "SC_PHYS_PAGES"
    ):
        raise InputError(
            f"members: the result takes {_size(needed)}, too much for this machine's memory. "
            "Give `out`, a folder to write it to."
        )
    store = Store(zarr.storage.MemoryStore(), study.design.size, chunk or chunk_size(study))
    _create(store, study)
    return store


def on_disk(
    study: Study, path: Path, chunk: int | None, *, overwrite: bool, shard: tuple[int, int]
) -> Store:
    """The result at `path`: a new one, or this same study's if it is there already."""
    occupied = path.exists() and (not path.is_dir() or any(path.iterdir()))
    if occupied and not is_result(path):
        raise InputError(f"{path}: it exists and is not a jmix result. Choose another name.")
    store = Store(path, study.design.size, min(chunk or chunk_size(study), study.design.size))
    if not occupied or overwrite:
        _check_room(study, store, store.chunks)
        if _put_in_place(study, store, replace=occupied):
            return store
    attributes = read_attributes(path)
    _check_same(study, json.loads(attributes["spec"]), path)
    store = Store(path, study.design.size, attributes["chunk_size"])
    _check_room(study, store, len(store.missing(shard)))
    return store


def _put_in_place(study: Study, store: Store, *, replace: bool) -> bool:
    """Build the empty result aside and rename it. False if another shard got there first."""
    path = store.place.resolve()
    aside, old = (path.with_name(f".{path.name}.{uuid.uuid4().hex}") for _ in range(2))
    try:
        with _writing(store.place):
            path.parent.mkdir(parents=True, exist_ok=True)
            _create(dataclasses.replace(store, place=aside), study)
            if replace:
                path.rename(old)
            try:
                aside.rename(path)
            except OSError:
                if (path / "zarr.json").exists():
                    return False
                raise
        return True
    finally:
        for folder in (aside, old):
            shutil.rmtree(folder, ignore_errors=True)


def _create(store: Store, study: Study) -> None:
    engine = study.recorder.engine(study.probes)
    attributes = {
        "format_version": FORMAT_VERSION,
        "spec": json.dumps(study.resolved),
        "versions": json.dumps({name: importlib.metadata.version(name) for name in _PACKAGES}),
        "device": device_name(on_host=engine.backend == "fused"),
        "backend": engine.backend,
        "backend_reason": engine.reason,
        "chunk_size": store.chunk,
        **{name: json.dumps(value) for name, value in study.design.attributes().items()},
    }
    root = zarr.create_group(store.place, zarr_format=3, attributes=attributes)
    for name, variable in study.variables.items():
        shape = tuple(len(study.coordinates[dim]) for dim in variable.dims)
        about: dict[str, Any] = {"long_name": variable.meaning, "role": variable.role}
        if name == "status":
            about["flag_values"] = [status.value for status in Status]
            about["flag_meanings"] = " ".join(status.name.lower() for status in Status)
        root.create_array(
            name,
            shape=(store.members, *shape),
            chunks=(store.chunk, *shape),
            dtype=variable.dtype,
            # Floating-point results hardly compress, and this way their size is known beforehand.
            compressors=None,
            fill_value=Status.NOT_COMPUTED.value if "int" in variable.dtype else math.nan,
            dimension_names=("member", *variable.dims),
            attributes=about,
        )
    for dim, values in study.coordinates.items():
        dtype: Any = str if values.dtype.kind == "U" else values.dtype
        array = root.create_array(
            dim, shape=values.shape, dtype=dtype, dimension_names=[dim], compressors=None
        )
        array[:] = values
    root.create_group("runs")
    with warnings.catch_warnings():
        # zarr warns that this is an extension of format 3, and xarray warns when it is absent.
        warnings.simplefilter("ignore")
        zarr.consolidate_metadata(store.place)


def _check_room(study: Study, store: Store, chunks: int) -> None:
    needed = chunks * (store.chunk * member_bytes(study) + 4096 * len(study.variables))
    folder = next(place for place in store.place.absolute().parents if place.exists())
    free = shutil.disk_usage(store.place if store.place.exists() else folder).free
    if needed > free:
        raise InputError(
            f"members: {store.members:,} of them need {_size(needed)} more at {store.place}, and "
            f"the disk has {_size(free)} free. Ask for fewer members, outputs or times, or write "
            "elsewhere."
        )


def _check_same(study: Study, stored: Mapping[str, Any], path: Path) -> None:
    remedy = "Choose another name, or replace it with --overwrite."
    asked = json.dumps(study.resolved)
    if changes := list(_differences(stored, json.loads(asked), "")):
        listed = "; ".join(changes[:4]) + "; and more" * (len(changes) > 4)
        raise InputError(f"{path}: it exists and holds another study: {listed}. {remedy}")
    if OPAQUE in asked:
        raise InputError(
            f"{path}: it exists, and jmix cannot tell whether the Python objects in this model "
            f"are still the ones that made it. {remedy}"
        )


def _differences(old: Any, new: Any, key: str) -> Iterator[str]:
    if isinstance(old, dict) and isinstance(new, dict):
        if key == "vary" and old.keys() == new.keys() and list(old) != list(new):
            yield "the keys of [vary] are in another order"
        for name in {**old, **new}:
            yield from _differences(old.get(name), new.get(name), f"{key}.{name}".lstrip("."))
    elif old != new:
        was, now = ("not set" if value is None else json.dumps(value) for value in (old, new))
        yield f"{key} was {was} and is now {now}" if len(was + now) < 80 else f"{key} has changed"


@contextlib.contextmanager
def _writing(place: Any) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(
            f"{place}: cannot be written ({error.strerror}). Mend that and run the same command "
            "again: what is finished is kept."
        ) from None


def _size(count: float) -> str:
    power = min(int(math.log10(max(count, 1)) // 3), 5)
    return f"{count / 1000**power:.3g} {('bytes', 'kB', 'MB', 'GB', 'TB', 'PB')[power]}"
