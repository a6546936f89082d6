"""The one reader of every table that jmix takes."""

import os
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

from jmix.errors import InputError
from jmix.paths import local_path
from jmix.tables.cells import Row, Sheet, read_sheet
from jmix.tables.layout import find_table
from jmix.tables.table import Table


def is_array_file(path: Path) -> bool:
    return path.suffix.lower() == ".npy"


def files_among(*sources: object) -> frozenset[Path]:
    """The sources that are files, by their full paths."""
    return frozenset(
        local_path(source).resolve() for source in sources if isinstance(source, str | os.PathLike)
    )


def read_array(path: Path) -> Float[np.ndarray, "..."]:
    """A .npy file of any size. It is mapped, not loaded."""
    try:
        array = np.load(path, mmap_mode="r")
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check the path.") from None
    except (ValueError, EOFError):
        array = None
    if not isinstance(array, np.ndarray) or array.dtype.kind not in "biuf":
        raise InputError(f"{path}: not a whole array of numbers. Save one with numpy.save.")
    return array


def read(
    source: Any,
    name: str = "table",
    *,
    sheet: str | None = None,
    column: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    may_be_long: bool = True,
) -> Table:
    """A table from a path, a pandas or xarray object, or an array. `name` stands in messages."""
    if isinstance(source, str | os.PathLike):
        path = local_path(source)
        if not is_array_file(path):
            cells = read_sheet(path, sheet, encoding)
            return find_table(cells, decimal, column, may_be_long=may_be_long)
        source, name = read_array(path), str(path)
    if hasattr(source, "to_pandas") and getattr(source, "ndim", 1) in (1, 2):
        if hasattr(source, "dims") and not source.coords and hasattr(source, "ndim"):
            return _unlabelled(source.values, name)
        return _labelled(source.to_pandas(), name)
    if hasattr(source, "to_frame") and source.index.nlevels == 1:
        return _labelled(source, name) if _has_labels(source.index) else _unlabelled(source, name)
    if hasattr(source, "reset_index"):
        return _frame(source, name, decimal, column, may_be_long)
    return _unlabelled(source, name)


def _has_labels(index: Any) -> bool:
    return type(index).__name__ != "RangeIndex"


def _unlabelled(source: Any, name: str) -> Table:
    try:
        values = np.array(source, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{name}: not a table of numbers. Give rows of equal length.") from None
    if values.ndim not in (1, 2) or not values.size or np.isinf(values).any():
        raise InputError(
            f"{name}: got shape {values.shape}. Give a list or a matrix of finite numbers."
        )
    return Table(name, values.reshape(len(values), -1))


def _labelled(frame: Any, name: str) -> Table:
    columns = tuple(map(str, frame.columns)) if frame.ndim == 2 else None
    values = _unlabelled(frame, name).values
    return Table(name, values, tuple(map(str, frame.index)), columns, str(frame.index.name or ""))


def _frame(
    frame: Any, name: str, decimal: str | None, column: str | None, may_be_long: bool
) -> Table:
    """A pandas table, which may hold its labels in its index or in columns."""
    if frame.index.nlevels > 1:
        frame = frame.reset_index()
    if all(dtype.kind in "biuf" for dtype in frame.dtypes):
        if _has_labels(frame.index):
            return _labelled(frame, name)
        if not any(isinstance(label, str) for label in frame.columns):
            return _unlabelled(frame, name)
    cells = frame.astype(object).where(frame.notna(), "NA").to_numpy().tolist()
    rows: list[Any] = [
        list(map(str, frame.columns)),
        *([c if isinstance(c, int | float) else str(c) for c in row] for row in cells),
    ]
    sheet = Sheet(name, [Row(line, row) for line, row in enumerate(rows)])
    return find_table(sheet, decimal, column, may_be_long=may_be_long)
