"""Finding the table among rows of cells: its header, its labels, and whether it is wide or long."""

import re
import statistics
from collections.abc import Sequence

import numpy as np

from jmix.errors import InputError, suggest
from jmix.tables import labels
from jmix.tables.cells import Row, Sheet
from jmix.tables.numbers import Cell, is_missing, is_number, parse_numbers
from jmix.tables.table import Table

MOST_GROUPS = 2000
_TOTALS = {"total", "totals", "sum", "all", "grandtotal"}
# Names of the column that says whose partners a row of a long table counts.
_ROW_WORDS = re.compile(
    r"participant|^part_|respondent|contactor|^ego|^from|^(male|man|men|husband)"
)


def _text(cell: Cell) -> str:
    return cell if isinstance(cell, str) else f"{cell:g}"


def _is_value(cell: Cell) -> bool:
    return is_number(cell) or (cell != "" and is_missing(cell))


def find_table(
    sheet: Sheet, decimal: str | None, column: str | None, *, may_be_long: bool
) -> Table:
    """The table in a sheet. `column` picks the values of a long one."""
    margin = min(
        (next(i for i, cell in enumerate(row.cells) if cell != "") for row in sheet.rows), default=0
    )
    sheet = sheet._replace(rows=[Row(row.line, row.cells[margin:]) for row in sheet.rows])
    header, body = _header_and_body(sheet)
    columns = list(zip(*(row.cells for row in body), strict=True))
    worded = [
        place
        for place, cells in enumerate(columns)
        if 2 * sum(not is_number(c) and not is_missing(c) for c in cells) > len(cells)
    ]

    def numbers(places: Sequence[int]) -> np.ndarray:
        cells = [(row.line, row.cells[place]) for row in body for place in places]
        values = parse_numbers(cells, sheet.name, sheet.delimiter, decimal)
        return np.reshape(values, (len(body), len(places)))

    if (
        header
        and may_be_long
        and (long := _long_columns(sheet.name, header, columns, worded, column))
    ):
        keys = [[_text(cell) for cell in columns[place]] for place in long[:2]]
        return _pivot(sheet.name, body, keys, numbers(long[2:])[:, 0], header[long[0]])

    first = [_text(cell) for cell in columns[0]]
    if header and 0 not in worded and (not header[0] or labels.order(first, header[1:])):
        worded.insert(0, 0)
    places = [
        place
        for place, cells in enumerate(columns)
        if place not in worded and (any(cell != "" for cell in cells) or (header and header[place]))
    ]
    if not places:
        raise InputError(f"{sheet.name}: no column of numbers found. Check that this is the table.")
    names = tuple(header[place] for place in places) if header else None
    rows, heading = None, ""
    if worded:
        # Of several columns of words, the labels are those that the header repeats.
        candidates = {place: tuple(_text(cell) for cell in columns[place]) for place in worded}
        place = next((p for p in worded if names and labels.order(candidates[p], names)), worded[0])
        rows, heading = candidates[place], header[place] if header else ""
    table = _without_totals(
        _without_totals(Table(sheet.name, numbers(places), rows, names)).transposed()
    )
    for side in (table.rows, table.columns):
        labels.check_distinct(side or (), sheet.name)
    return Table(sheet.name, table.values.T, table.columns, table.rows, heading)


def _header_and_body(sheet: Sheet) -> tuple[list[str] | None, list[Row]]:
    """Skip titles above the table and notes below it, and bring all rows to one width."""
    counts = [sum(map(_is_value, row.cells)) for row in sheet.rows]
    if not any(counts):
        raise InputError(f"{sheet.name}: no numbers found. Check that this is the table.")
    usual = statistics.median_low(count for count in counts if count)
    width = statistics.median_high(
        len(r.cells) for r, n in zip(sheet.rows, counts, strict=True) if n
    )
    start = next(
        place
        for place, (row, count) in enumerate(zip(sheet.rows, counts, strict=True))
        if 2 * count >= usual and count and 2 * len(row.cells) > width
    )
    above, body = sheet.rows[:start], sheet.rows[start:]
    while (
        width > 2 and len(body[-1].cells) == 1 and " " in _text(body[-1].cells[0]) and len(body) > 1
    ):
        body.pop()
    headed = (
        bool(above)
        and len(above[-1].cells) >= max(width - 1, 2)
        and above[-1].line + 1 == body[0].line
    )
    if not headed and _is_numeric_header(body, width):
        above.append(body.pop(0))
    header = None
    if above and len(above[-1].cells) >= max(width - 1, min(width, 2)):
        header = [_text(cell) for cell in above[-1].cells]
        if len(above) > 1 and above[-2].line + 1 == above[-1].line:
            filled = sum(cell != "" for cell in above[-2].cells)
            if filled >= max(width - 1, 2) and len(above[-2].cells) >= width:
                raise InputError(
                    f"{sheet.name}: lines {above[-2].line} and {above[-1].line} both look like a "
                    "header. Keep one header row, and only numbers below it."
                )
        # R leaves out the cell above the row labels.
        header = [""] * (width - len(header)) + header
        width = len(header)
    for row in body:
        # Without a header or separators, there is no telling which cell of a short row is missing.
        if len(row.cells) > width or (len(row.cells) < width and sheet.delimiter == " "):
            raise InputError(
                f"{sheet.name}: line {row.line} has {len(row.cells)} cells where the others have "
                f"{width}. Quote any cell that holds a separator, and write NA for a missing one."
            )
    return header, [Row(row.line, row.cells + [""] * (width - len(row.cells))) for row in body]


def _is_numeric_header(rows: list[Row], width: int) -> bool:
    """Whether the first row holds labels that are numbers, such as single years of age."""
    cells = [_text(cell) for cell in rows[0].cells]
    cells = [""] * (width - len(cells) == 1) + cells
    if len(rows) < 2 or is_number(cells[0]):
        return False
    if labels.order([_text(row.cells[0]) for row in rows[1:]], cells[1:]):
        return True
    # Other labels among the numbers, as in 0, 1, 2, 3+; or no label where the other rows have one.
    worded = any(not _is_value(cell) and labels.band(cell) for cell in cells[1:])
    return worded or (cells[0] == "" and not is_number(rows[1].cells[0]) and rows[1].cells[0] != "")


def _long_columns(
    name: str,
    header: list[str],
    columns: list[tuple[Cell, ...]],
    worded: list[int],
    column: str | None,
) -> list[int] | None:
    """The columns of row labels, column labels and values, if each pair has a row."""
    distinct = [len({labels.plain(_text(cell)) for cell in cells}) for cells in columns]
    count = len(columns[0])
    if any(distinct[place] == count for place in worded) or not header[0] or count < 3:
        return None
    keys = [place for place in worded if distinct[place] > 1]
    values = [
        p for p in range(len(columns)) if p not in worded and any(c != "" for c in columns[p])
    ]
    if column is not None:
        chosen = [p for p in values if labels.plain(header[p]) == labels.plain(column)]
        if not chosen:
            raise InputError(f"{name}: it has no column {column!r}. {suggest(column, header)}")
        values = [*(p for p in values if p not in chosen), *chosen]
    # Labels may be numbers too, but then each repeats often.
    numeric = [p for p in values[:-1] if 1 < distinct[p] <= count // 2][: max(2 - len(keys), 0)]
    keys = sorted(keys + numeric)
    if len(keys) < 2 or not values or (numeric and count == len(columns)):
        return None
    if len(keys) > 2:
        raise InputError(
            f"{name}: the columns {', '.join(header[p] for p in keys)} all vary, so it holds "
            "several "
            "tables. Keep the rows of one."
        )
    values = [p for p in values if p not in keys and (distinct[p] > 1 or p == values[-1])]
    if column is None and len(values) > 1:
        raise InputError(
            f"{name}: it has several columns of numbers. Name the column to read: "
            f"{', '.join(header[p] for p in values)}."
        )
    keys.sort(key=lambda place: not _ROW_WORDS.search(header[place].casefold()))
    return [*keys, values[-1]]


def _pivot(
    name: str, body: list[Row], keys: list[list[str]], values: np.ndarray, heading: str
) -> Table:
    """A pair that is not listed is missing, not zero."""
    spellings: list[dict[str, str]] = [{}, {}]
    for known, side in zip(spellings, keys, strict=True):
        for label in side:
            known.setdefault(labels.plain(label), label)
        if len(known) > MOST_GROUPS:
            raise InputError(f"{name}: more than {MOST_GROUPS:,} groups. Merge some.")
    places = [{plain: place for place, plain in enumerate(known)} for known in spellings]
    wide, seen = np.full([len(known) for known in spellings], np.nan), set()
    for row, first, second, value in zip(body, *keys, values, strict=True):
        cell = (places[0][labels.plain(first)], places[1][labels.plain(second)])
        if cell in seen:
            raise InputError(
                f"{name}: line {row.line} repeats {first!r}, {second!r}. Keep one row for each "
                "pair."
            )
        seen.add(cell)
        wide[cell] = value
    rows, columns = (tuple(known.values()) for known in spellings)
    labels.check_distinct(rows, name)
    labels.check_distinct(columns, name)
    return Table(name, wide, rows, columns, heading)


def _without_totals(table: Table) -> Table:
    if not table.rows or len(table.rows) < 2 or labels.plain(table.rows[-1]) not in _TOTALS:
        return table
    given = table.values[-1]
    if not np.allclose(np.nansum(table.values[:-1], axis=0), given, rtol=1e-2):
        raise InputError(
            f"{table.name}: {table.rows[-1]!r} looks like totals, but is not the sum of the "
            "others. "
            "Delete it, or rename it if it is a group."
        )
    return Table(table.name, table.values[:-1], table.rows[:-1], table.columns)
