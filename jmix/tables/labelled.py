"""Tables for users: as xarray arrays, and as CSV files."""

import csv
import io
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from jaxtyping import ArrayLike, Float

from jmix.tables import labels
from jmix.tables.cells import FORMULA_MARKS
from jmix.tables.read import read


def read_table(
    source: Any,
    *,
    sheet: str | None = None,
    column: str | None = None,
    transpose: bool = False,
    encoding: str | None = None,
    decimal: str | None = None,
) -> xr.DataArray:
    """A table of numbers with its labels, NaN where a cell is missing.

    Args:
        source: a CSV, TSV, space-separated, .xlsx or .npy file, or a pandas or xarray object; wide
            or long; with or without labels. Columns with the rows' labels take the rows' order.
        sheet: which sheet of a workbook.
        column: which column holds the values of a long table.
        transpose: whether to swap rows and columns.
        encoding: the code page of a text file that is not Unicode, such as "cp1252".
        decimal: "." or ",", where a file leaves that in doubt.
    """
    table = read(source, sheet=sheet, column=column, encoding=encoding, decimal=decimal)
    table = table.transposed() if transpose else table
    if table.rows and table.columns and labels.order(table.columns, table.rows):
        table = table.with_columns(table.rows, "its rows")
    sides = {"row": table.rows, "column": table.columns}
    return xr.DataArray(
        table.values, {dim: list(names) for dim, names in sides.items() if names}, tuple(sides)
    )


def as_csv(
    values: Float[ArrayLike, "row column"], corner: str, rows: Sequence[str], columns: Sequence[str]
) -> bytes:
    """A table with every digit. A label that a spreadsheet would run gets an apostrophe."""

    def text(label: str) -> str:
        return "'" + label if label.lstrip("' ").startswith(FORMULA_MARKS) else label

    file = io.StringIO()
    writer = csv.writer(file, lineterminator="\n")
    writer.writerow(map(text, (corner, *columns)))
    for label, row in zip(rows, np.asarray(values).tolist(), strict=True):
        writer.writerow([text(label), *("NA" if np.isnan(value) else repr(value) for value in row)])
    # Excel needs the mark to read anything but ASCII.
    return file.getvalue().encode("ascii" if file.getvalue().isascii() else "utf-8-sig")
