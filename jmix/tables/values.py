"""A parameter's value in a spec: numbers, or a table whose labels are matched to the groups."""

import dataclasses
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

from jmix.errors import InputError, suggest
from jmix.parameters import Rule, axis_of
from jmix.paths import local_path
from jmix.tables.read import read
from jmix.tables.table import Table

_FILE_KEYS = ("file", "sheet", "column", "encoding", "decimal", "transpose")


def numbers(key: str, value: Any) -> Float[np.ndarray, "..."]:
    """Numbers in nested lists, as an array."""
    try:
        array = np.asarray(value)
    except ValueError:
        raise InputError(f"{key}: its rows differ in length. Give rows of equal length.") from None
    # A matrix of links may be of booleans, but a rate that is true is a mistake.
    if array.dtype.kind not in ("biuf" if array.ndim > 1 else "iuf") or not array.size:
        raise InputError(f"{key}: got {str(value)[:60]!r}. Give numbers, without quotation marks.")
    return array if isinstance(array, np.memmap) else array.astype(float, copy=False)


@dataclasses.dataclass
class Reader:
    """Reads values. Where the spec names no groups, the first labelled table does."""

    folder: Path
    labels: dict[str, tuple[str, ...]] = dataclasses.field(default_factory=dict)

    def path(self, name: str | os.PathLike[str]) -> Path:
        return self.folder / local_path(name)

    def table(self, key: str, value: Any, *, may_be_long: bool) -> tuple[Table, str | None]:
        """The table that a value names, and the column asked for."""
        options = dict(value) if isinstance(value, Mapping) else {"file": value}
        for unknown in sorted(options.keys() - set(_FILE_KEYS)):
            if unknown in ("uniform", "log_uniform", "values"):
                raise InputError(f"{key}: a range cannot stand here. Move it to [vary].")
            raise InputError(f"{key}: unknown option {unknown!r}. {suggest(unknown, _FILE_KEYS)}")
        if "file" not in options:
            raise InputError(f'{key}: no file is named. Write {{ file = "table.csv" }}.')
        source, transpose = options.pop("file"), options.pop("transpose", False)
        if isinstance(source, str | os.PathLike):
            if isinstance(source, str) and source.replace(".", "", 1).isdigit():
                raise InputError(f"{key}: got the text {source!r}. Leave out the quotation marks.")
            source = self.path(source)
        options = {name: str(option) for name, option in options.items()}
        try:
            table = read(source, key, may_be_long=may_be_long, **options)
        except InputError as error:
            raise InputError(f"{key}: {str(error).removeprefix(f'{key}: ')}") from None
        return table.transposed() if transpose else table, options.get("column")

    def value(self, key: str, value: Any, rule: Rule) -> Any:
        """A parameter's numbers, in the order of the groups."""
        if callable(value):
            return value
        if not isinstance(value, str | os.PathLike | Mapping) and not hasattr(value, "loc"):
            return numbers(key, value)
        ranks = {len(dims): [axis_of(dim) for dim in dims] for dims in rule.shapes}
        table, column = self.table(key, value, may_be_long=2 in ranks)
        listed = 1 in table.values.shape or (1 in ranks and table.find(column or key) is not None)
        if 2 in ranks and not (listed and 1 in ranks):
            rows, columns = ranks[2]
            table = table.with_rows(self._labels(rows, table.rows), "the model's groups")
            return table.with_columns(
                self._labels(columns, table.columns), "the model's groups"
            ).complete()
        if len(table.values) == 1 and table.find(column or key) is None:
            table = table.transposed()
        table = table.by_group().column(column or key)
        if 1 in ranks:
            table = table.with_rows(self._labels(ranks[1][0], table.rows), "the model's groups")
        return table.complete()[:, 0] if 1 in ranks else table.complete().squeeze()

    def _labels(self, axis: str, own: tuple[str, ...] | None) -> tuple[str, ...] | None:
        return self.labels.setdefault(axis, own) if own else None
