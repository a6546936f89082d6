"""A table of numbers with its labels."""

import dataclasses
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from jmix.errors import InputError, suggest
from jmix.tables import labels

Names = tuple[str, ...] | None


@dataclasses.dataclass(frozen=True)
class Table:
    """Numbers, NaN where missing. `name` says where they came from, for messages."""

    name: str
    values: Float[np.ndarray, "row column"]
    rows: Names = None
    columns: Names = None
    # What the rows are, if the table says so: "participant_age" or "wife".
    heading: str = ""

    def transposed(self) -> "Table":
        return Table(self.name, self.values.T, self.columns, self.rows)

    def with_rows(self, wanted: Sequence[str] | None, against: str) -> "Table":
        """The rows in the order of these labels. Unlabelled rows are taken as they stand."""
        if wanted is None or self.rows is None:
            return self
        order = labels.match(self.rows, wanted, self.name, against)
        return dataclasses.replace(self, values=self.values[order], rows=tuple(wanted))

    def with_columns(self, wanted: Sequence[str] | None, against: str) -> "Table":
        """The columns in the order of these labels."""
        turned = self.transposed().with_rows(wanted, against)
        return dataclasses.replace(self, values=turned.values.T, columns=turned.rows)

    def find(self, *names: str) -> int | None:
        """The first column that has one of these names."""
        headers = [labels.plain(column) for column in self.columns or ()]
        return next((headers.index(n) for n in map(labels.plain, names) if n in headers), None)

    def column(self, name: str) -> "Table":
        """One column: the one with this name, or else the only one."""
        place = 0 if self.values.shape[1] == 1 else self.find(name)
        if place is None:
            remedy = suggest(name, self.columns) if self.columns else "Give it a header row."
            raise InputError(f"{self.name}: it has no column {name!r}. {remedy}")
        return Table(self.name, self.values[:, [place]], self.rows, (name,))

    def by_group(self) -> "Table":
        """A table of one row for each group, whose labels may be a first column of rising ages."""
        first = self.values[:, 0]
        named = self.columns is None or any(
            w in self.columns[0].casefold() for w in ("age", "group")
        )
        if self.rows is None and self.values.shape[1] > 1 and named and (np.diff(first) > 0).all():
            rows = tuple(f"{age:g}" for age in first)
            return Table(self.name, self.values[:, 1:], rows, self.columns and self.columns[1:])
        return self

    def complete(self) -> Float[np.ndarray, "row column"]:
        """The values, where none may be missing."""
        for i, j in np.argwhere(np.isnan(self.values))[:1]:
            row = repr(self.rows[i]) if self.rows else i + 1
            column = repr(self.columns[j]) if self.columns else j + 1
            raise InputError(f"{self.name}: row {row}, column {column} is missing. Fill it in.")
        return self.values
