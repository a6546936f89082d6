"""From a text file or a workbook to rows of cells."""

import codecs
import csv
import io
import re
import unicodedata
import warnings
import zipfile
from pathlib import Path
from typing import NamedTuple

from jmix.errors import InputError, suggest
from jmix.tables.numbers import Cell, is_number

MOST_BYTES = 64 * 2**20
MOST_CELLS = 10_000_000
# A spreadsheet runs a cell that starts with one of these, unless an apostrophe comes first.
FORMULA_MARKS = ("=", "+", "-", "@")


class Row(NamedTuple):
    line: int
    cells: list[Cell]


class Sheet(NamedTuple):
    """The rows that hold anything, without their trailing empty cells."""

    name: str
    rows: list[Row]
    delimiter: str = ""


def read_bytes(path: Path) -> bytes:
    """A file's content, or an error that says why not."""
    try:
        if path.stat().st_size > MOST_BYTES:
            raise InputError(
                f"{path}: larger than {MOST_BYTES >> 20} MB. Save large arrays as .npy."
            )
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check the path.") from None


def decode(data: bytes, name: str, encoding: str | None = None, remedy: str = "") -> str:
    """Text from bytes. A code page is never guessed where the guess could matter."""
    if encoding is None:
        encoding = "utf-8"
        if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
            encoding = "utf-32"
        elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
            encoding = "utf-16"
        elif data.count(0) > len(data) // 4:
            encoding = "utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"
        elif not re.search(rb"[^\x00-\x7f\x96\x97\xa0]", data):
            # Dashes and the no-break space are the same in all Windows code pages for alphabets.
            encoding = "cp1252"
    try:
        return data.decode(encoding).removeprefix("\ufeff")
    except LookupError:
        raise InputError(f"encoding: {encoding!r} is unknown. Give one such as cp1252.") from None
    except UnicodeError as error:
        line = data[: getattr(error, "start", 0)].count(b"\n") + 1
        raise InputError(
            f"{name}: line {line} is not {encoding.upper()} text; it may be in a Windows code "
            f"page. Save the file as UTF-8{remedy}."
        ) from None


def read_sheet(path: Path, sheet: str | None, encoding: str | None) -> Sheet:
    """The cells of a file, whose content and not its name decides the format."""
    data = read_bytes(path)
    if data.startswith(b"PK\x03\x04"):
        return _workbook(data, path, sheet)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path}: an old-style or locked Excel file. Save it as .xlsx or CSV.")
    if sheet is not None:
        raise InputError(f"{path}: a text file has no sheet {sheet!r}. Leave the sheet out.")
    text = decode(data, str(path), encoding, ", or give its encoding, such as cp1252")
    lines = [
        "" if line.lstrip().startswith(("```", "sep=", "# ")) else line
        for line in io.StringIO(text.replace("\0", ""), newline=None)
    ]
    try:
        delimiter = _delimiter(lines[:200])
        return Sheet(str(path), _split(lines, delimiter), delimiter)
    except csv.Error as error:
        raise InputError(f"{path}: not a table ({error}). Check its quotation marks.") from None


def _delimiter(lines: list[str]) -> str:
    """The separator that uncovers the most numbers; spaces only when no other does."""
    found = {}
    for delimiter in "\t;,|":
        rows = [row.cells for row in _split(lines, delimiter)]
        if 2 * sum(len(cells) > 1 for cells in rows) >= len(rows):
            found[delimiter] = sum(is_number(cell) for cells in rows for cell in cells)
    return max(found, key=lambda delimiter: found[delimiter]) if any(found.values()) else " "


def _split(lines: list[str], delimiter: str) -> list[Row]:
    if delimiter == " ":
        lines = [line.replace("\t", " ").strip() for line in lines]
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    rows = [
        _row(reader.line_num, _rejoin(cells) if delimiter == "," else cells) for cells in reader
    ]
    return [row for row in rows if row.cells]


def _rejoin(cells: list[str]) -> list[str]:
    """Mend a label such as [0,5) that was written without quotation marks."""
    joined: list[str] = []
    for cell in cells:
        if cell.endswith((")", "]")) and joined and re.fullmatch(r"[\[(]\d+", joined[-1]):
            joined[-1] += f",{cell}"
        else:
            joined.append(cell)
    return joined


def _row(line: int, values: list) -> Row:
    cells = [_clean(value) for value in values]
    while cells and cells[-1] == "":
        cells.pop()
    return Row(line, cells)


def _clean(value: object) -> Cell:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    text = "" if value is None else unicodedata.normalize("NFKC", str(value))
    if text.startswith("'") and text.lstrip("' ").startswith(FORMULA_MARKS):
        text = text[1:]
    # Control characters would act on a terminal when a label is printed.
    return " ".join("".join(c for c in text if c.isprintable() or c.isspace()).split())


def _workbook(data: bytes, path: Path, sheet: str | None) -> Sheet:
    import openpyxl

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles, which are not read
        try:
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        except (KeyError, ValueError, OSError, zipfile.BadZipFile):
            raise InputError(f"{path}: not a readable workbook. Save it as .xlsx or CSV.") from None
        names = book.sheetnames
        if sheet is None and len(names) > 1:
            shown = ", ".join(names[:12]) + ", ..." * (len(names) > 12)
            raise InputError(f"{path}: it has {len(names)} sheets. Name the sheet to read: {shown}")
        chosen = [name for name in names if sheet is None or name.casefold() == sheet.casefold()]
        if not chosen:
            raise InputError(f"{path}: it has no sheet {sheet!r}. {suggest(str(sheet), names)}")
        page, rows, count = book[chosen[0]], [], 0
        page.reset_dimensions()  # Some programs state them wrongly.
        for line, values in enumerate(page.iter_rows(values_only=True), 1):
            rows.append(_row(line, list(values)))
            if (count := count + len(values)) > MOST_CELLS:
                raise InputError(
                    f"{path}: more than {MOST_CELLS:,} cells. Save large arrays as .npy."
                )
    return Sheet(f"{path}, sheet {chosen[0]}", [row for row in rows if row.cells])
