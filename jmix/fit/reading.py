"""From a contact table and a groups table to a survey, with the checks that catch a misreading."""

import dataclasses
import re
from typing import Any

import numpy as np

from jmix.errors import InputError, suggest, warn
from jmix.fit.doubts import doubt_about
from jmix.fit.survey import Survey, Vector
from jmix.tables import labels
from jmix.tables.read import files_among, read
from jmix.tables.table import Table

MOST_GROUPS = 200
_VALUES = ("counts", "means", "fractions")
_COLUMNS = {
    "population": ("population", "pop", "size", "people", "count"),
    "participants": ("participants", "respondents", "sample size"),
    "activity": ("activity",),
}
_WOMEN = re.compile(r"\b(females?|wom[ae]n|wife|wives)\b", re.IGNORECASE)
_MEN = re.compile(r"\b(males?|m[ae]n|husbands?)\b", re.IGNORECASE)


def read_survey(
    contacts: Any,
    groups: Any = None,
    *,
    values: str = "counts",
    two_sex: bool | None = None,
    female_groups: Any = None,
    transpose: bool = False,
    sheet: str | None = None,
    groups_sheet: str | None = None,
    column: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> Survey:
    """A contact table and its groups, matched by label. Each may be anything `read_table` takes.

    Args:
        contacts: rows are the participants, or the men, and columns their partners.
        groups: a row for each row group, with its `population` and the `participants` surveyed.
            An `activity` column replaces the activities that the contacts imply.
        values: whether the table holds "counts", "means" per participant, or "fractions" of each
            row. Numbers that do not look like what is said are refused.
        two_sex: whether the columns are the other sex. By default they are, if there is no groups
            table and the table's labels or heading say so. Its margins then give the shares.
        female_groups: the groups table of the columns, for two sexes.
        transpose: whether the columns are the participants, or the men.
        sheet, groups_sheet, column, encoding, decimal: as in `read_table`.
    """
    if values not in _VALUES:
        raise InputError(f"values: unknown choice {values!r}. {suggest(values, _VALUES)}")
    style: dict[str, Any] = {"encoding": encoding, "decimal": decimal}
    table = read(contacts, "contacts", sheet=sheet, column=column, **style)
    heading, notes = table.heading.replace("_", " "), []
    table = table.transposed() if transpose else table
    if max(table.values.shape) > MOST_GROUPS:
        raise InputError(
            f"{table.name}: it has {max(table.values.shape)} groups, and a survey may have "
            f"{MOST_GROUPS}. Merge some."
        )
    if two_sex is None:
        square = len(set(table.values.shape)) == 1
        alike = square and not (
            table.rows and table.columns and not labels.order(table.columns, table.rows)
        )
        sexed = bool(_WOMEN.search(heading) or _MEN.search(heading))
        two_sex = female_groups is not None or (groups is None and (sexed or not alike))
        if two_sex:
            notes.append("Read as two sexes, with men in rows.")
    if two_sex and _WOMEN.search(heading) and not transpose:
        notes.append(
            warn(
                f"{table.name}: its rows are headed {table.heading!r}, but jmix takes rows for "
                "men. To swap them, use transpose."
            )
        )
    if not two_sex:
        table = _square(table)
    rows, own = read_groups(
        groups, table.rows, len(table.values), table.name, sheet=groups_sheet, **style
    )
    columns, hers = read_groups(
        female_groups, table.columns, table.values.shape[1], table.name, **style
    )
    survey = Survey(
        table.name,
        _checked(table, values, own.get("participants")),
        values,  # type: ignore[arg-type]
        rows,
        columns if two_sex else None,
        **own,
        female_population=hers.get("population"),
        female_activity=hers.get("activity"),
        files=files_among(contacts, groups, female_groups),
    )
    _check_enough(survey)
    if doubt := doubt_about(survey):
        notes.append(warn(doubt))
    return dataclasses.replace(survey, notes=tuple(notes))


def _square(table: Table) -> Table:
    if table.rows and table.columns:
        try:
            return table.with_columns(table.rows, "those of its own rows")
        except InputError as error:
            raise InputError(
                f"{error} Or check that this is the contact table, or say that it is for two sexes."
            ) from None
    if len(set(table.values.shape)) > 1:
        rows, columns = table.values.shape
        raise InputError(
            f"{table.name}: it has {rows} rows and {columns} columns. Give a square table, or say "
            "that it is for two sexes."
        )
    return dataclasses.replace(table, rows=table.rows or table.columns)


def read_groups(
    source: Any, wanted: tuple[str, ...] | None, count: int, against: str, **options: Any
) -> tuple[tuple[str, ...], dict[str, Any]]:
    """The groups' labels, and the columns of a groups table in their order."""
    numbered = tuple(map(str, range(count)))
    if source is None:
        return wanted or numbered, {}
    table = read(source, "groups", may_be_long=False, **options).by_group()
    table = table.with_rows(wanted, f"those of {against}")
    if len(table.values) != count:
        raise InputError(
            f"{table.name}: it has {len(table.values)} groups, and {against} has {count}. Give "
            "one row for each group of the contact table, in its order or with its labels."
        )
    columns = {}
    for name, spellings in _COLUMNS.items():
        place = table.find(*spellings)
        containing = [
            i for i, header in enumerate(table.columns or ()) if name in header.casefold()
        ]
        if place is None and len(containing) == 1:
            place = containing[0]
        if (
            place is None
            and name == "population"
            and table.columns is None
            and table.values.shape[1] == 1
        ):
            place = 0
        if place is not None:
            columns[name] = Table(
                table.name, table.values[:, [place]], table.rows, (name,)
            ).complete()[:, 0]
            if (columns[name] < 0).any() or not columns[name].any():
                raise InputError(
                    f"{table.name}: its {name} column has a negative number, or only zeros. "
                    "Correct it."
                )
    if "population" not in columns:
        found = (
            f"Its columns of numbers are: {', '.join(table.columns)}."
            if table.columns
            else "It has no header."
        )
        raise InputError(
            f"{table.name}: it has no population column. {found} Name one 'population'."
        )
    return wanted or table.rows or numbered, columns


def _checked(table: Table, values: str, participants: Vector | None) -> np.ndarray:
    """The numbers, if they can be what they are said to be."""
    numbers = table.values.copy()

    def refuse(bad: np.ndarray, cause: str) -> None:
        for i, j in np.argwhere(bad)[:1]:
            row = repr(table.rows[i]) if table.rows else i + 1
            raise InputError(f"{table.name}: {numbers[i, j]:.6g} in row {row} {cause}")

    refuse(numbers < 0, "is negative. Write NA for a missing cell.")
    if not np.nansum(numbers):
        raise InputError(f"{table.name}: it holds no contacts. Check that this is the table.")
    rows, columns = (np.nansum(numbers, axis=axis) for axis in (1, 0))
    if values == "counts":
        likely = "fractions" if np.allclose(rows[rows > 0], 1, atol=0.02) else "means"
        refuse(
            np.abs(numbers - np.round(numbers)) > 1e-9,
            "is not a whole number, so these are not counts. Say what they are: probably "
            f"--values {likely}.",
        )
    whole = ~np.isnan(numbers).any(axis=1) & (rows > 0)
    if values == "fractions" and not np.allclose(rows[whole], 1, atol=0.02):
        remedy = (
            "Its columns do: use transpose."
            if np.allclose(columns, 1, atol=0.02)
            else "Say --values counts or means."
        )
        raise InputError(
            f"{table.name}: its rows do not sum to 1, so they are not fractions. {remedy}"
        )
    if participants is not None:
        refuse(
            (numbers > 0) & (participants[:, None] == 0),
            "was reported by no one: that group has 0 participants.",
        )
        numbers[participants == 0] = np.nan
    return numbers


def _check_enough(survey: Survey) -> None:
    if survey.population is None and not (survey.two_sex and survey.values == "counts"):
        if survey.two_sex or survey.values != "fractions":
            raise InputError(
                f"{survey.name}: the groups' sizes are needed. Give --groups, or for a table of "
                "couples --two-sex."
            )
    elif survey.population is not None:
        if (
            survey.values == "counts"
            and survey.participants is None
            and survey.activity is None
            and not survey.two_sex
        ):
            raise InputError(
                f"{survey.name}: counts need a participants or an activity column in the groups "
                "table. Add one."
            )
        if survey.values == "fractions" and survey.two_sex and survey.activity is None:
            raise InputError(
                f"{survey.name}: two-sex fractions need an activity column in the groups table. "
                "Add one."
            )
        for i in np.flatnonzero((survey.population == 0) & (np.nansum(survey.table, axis=1) > 0))[
            :1
        ]:
            raise InputError(
                f"{survey.name}: the group {survey.rows[i]!r} has contacts but no population. "
                "Correct one table."
            )
