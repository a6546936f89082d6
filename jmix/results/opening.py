"""Opening a stored result."""

import contextlib
import json
import os
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
import zarr

from jmix.errors import InputError

FORMAT_VERSION = 1

ResultSource = xr.Dataset | str | os.PathLike[str]


def is_result(path: Path) -> bool:
    try:
        return {"format_version", "spec"} <= json.loads((path / "zarr.json").read_bytes())[
            "attributes"
        ].keys()
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        return False


def read_attributes(path: Path) -> dict[str, Any]:
    """A result's attributes, or an error if the path holds none that this release can read."""
    if not is_result(path):
        cause = "not a jmix result" if path.exists() else "not found"
        raise InputError(f"{path}: {cause}. Give the folder that `jmix run --out` wrote.")
    attributes = json.loads((path / "zarr.json").read_bytes())["attributes"]
    if (version := attributes["format_version"]) > FORMAT_VERSION:
        raise InputError(
            f"{path}: its format, version {version}, is newer than this jmix. Upgrade jmix."
        )
    return attributes


def open_store(place: Any) -> xr.Dataset:
    """A store as a Dataset that loads nothing until asked, with the speed of its runs."""
    result = xr.open_dataset(place, engine="zarr", chunks=None, cache=False)
    runs = []
    with contextlib.suppress(FileNotFoundError), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about a note whose writer was killed
        group = zarr.open_group(place, path="runs", mode="r", use_consolidated=False)
        runs = [run.attrs for _, run in group.groups()]
    if runs:
        members, seconds = (sum(run[key] for run in runs) for key in ("members", "seconds"))  # type: ignore[misc]
        result.attrs["members_per_second"] = members / seconds
    return result


def open_result(source: ResultSource) -> xr.Dataset:
    """A result from its folder. A Dataset is passed through."""
    if isinstance(source, str | os.PathLike):
        read_attributes(Path(source))
        return open_store(Path(source))
    if not (
        isinstance(source, xr.Dataset)
        and "spec" in source.attrs
        and "member" in source.dims
        and "status" in source
    ):
        raise InputError("result: not a jmix result. Give what jmix.run returned, or its folder.")
    return source


def named(result: xr.Dataset, role: str) -> list[str]:
    """The result's inputs or outputs, in the order of its spec."""
    names = [
        str(name) for name, array in result.data_vars.items() if array.attrs.get("role") == role
    ]
    spec = json.loads(result.attrs["spec"])
    listed = [*(key.split("[")[0] for key in spec.get("vary", ())), *spec["record"]["outputs"]]
    return sorted(
        names, key=lambda name: (listed.index(name) if name in listed else len(listed), name)
    )


def blocks(result: xr.Dataset) -> Iterator[xr.Dataset]:
    """The result in whole chunks of members, so that any size can be read."""
    chunk = result.attrs.get("chunk_size", 2**15)
    per_chunk = max(result.nbytes * chunk // max(result.sizes["member"], 1), 1)
    step = chunk * int(np.clip(2**26 // per_chunk, 1, max(2**18 // chunk, 1)))
    for start in range(0, result.sizes["member"], step):
        yield result.isel(member=slice(start, start + step))
