"""From a table of participants and a table of their contacts to a survey."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import scipy  # It loads its sparse matrices only when they are used.
from jaxtyping import Float, Int

from jmix.errors import InputError, check_choice, suggest, warn
from jmix.surveys.ages import Ages, read_ages
from jmix.surveys.diaries import Diaries
from jmix.surveys.groups import read_groups
from jmix.surveys.reading import MOST_GROUPS
from jmix.surveys.survey import Survey
from jmix.tables import headings, labels
from jmix.tables.numbers import is_missing
from jmix.tables.read import Source, files_among
from jmix.tables.record_files import read_records
from jmix.tables.records import Flags, Records
from jmix.tables.selection import Select, Term, terms

_ID = "part_id"
_YES_NO = {"true": 1.0, "t": 1.0, "yes": 1.0, "y": 1.0, "false": 0.0, "f": 0.0, "no": 0.0, "n": 0.0}
# Dropping more than this share of the rows for one cause is worth a warning as well as a note.
_MANY = 0.2


def read_diaries(
    participants: Source,
    contacts: Source,
    bands: Sequence[float],
    groups: Source | None = None,
    *,
    setting: str | Sequence[str] | None = None,
    weights: str | None = None,
    missing_ages: str = "drop_participant",
    select: Select = None,
    sheets: tuple[str | None, str | None] = (None, None),
    groups_sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> Survey:
    """A survey from diaries, in socialmixr's column names. Its `notes` count what was dropped.

    An estimated range of ages is taken at its middle, rounded down, and a contact aged "18 to 64"
    is shared among those bands. Participants without contacts count. In a panel both tables have a
    column `wave`. A bootstrap of its fit resamples the participants, and so allows for clustering.

    Args:
        participants: a file or a pandas table with `part_id`, and `part_age` or else
            `part_age_exact`, `part_age_est_min` and `part_age_est_max`.
        contacts: a row for each contact, with `part_id`, and `cnt_age_exact`, `cnt_age_est_min`
            and `cnt_age_est_max`, or `cnt_age`. A text file may have 1,024 MB.
        bands: the lower limits of the age bands. The last is open.
        groups: the `population`, in these bands or narrower ones. Mean contacts need none.
        setting: "home" keeps the contacts with a 1 in `cnt_home`. A list keeps those in any.
        weights: the participants' column of weights. Only their ratios within a band matter.
        missing_ages: for a contact of no age, "drop_participant" or only "drop_contact".
        select: keeps the rows with these values, such as {"country": "Italy", "phys_contact": 1}.
        sheets: those of the participants and of the contacts, in workbooks.
        groups_sheet, encoding, decimal: as in `read_survey`.

    >>> people = pd.DataFrame({"part_id": [1, 2, 3], "part_age": [8, 30, 45]})
    >>> met = pd.DataFrame({"part_id": [1, 1, 1, 2], "cnt_age_exact": [7, 9, 40, 8]})
    >>> read_diaries(people, met, bands=[0, 18]).mean_contacts().values.tolist()
    [[2.0, 1.0], [0.5, 0.0]]
    """
    limits = _limits(bands)
    check_choice("missing_ages", missing_ages, ("drop_participant", "drop_contact"))
    people = read_records(participants, "participants", _ID, sheets[0], encoding, decimal)
    met = read_records(contacts, "contacts", _ID, sheets[1], encoding, decimal)
    band, ages = read_ages(people, "part", limits).bands(limits)[0], read_ages(met, "cnt", limits)
    (youngest, their_band), wave = ages.bands(limits), _wave_column(people, met)
    weight, reporter = _weights(people, weights), _reporters(people, met, wave)

    wanted, asked, counted = terms(select), _Tally(people, "participants"), _Tally(met, "contacts")
    used = asked.select(wanted)
    used += counted.select([t for t in wanted if t not in used or met.find(str(t.column)) == wave])
    of_diaries = _of_one_wave(people, met, wave, wanted)
    asked.drop(np.isnan(band), "with no age")
    asked.drop(band < 0, f"younger than {limits[0]:g}")
    asked.drop(~(weight > 0), "with no weight")
    if missing_ages == "drop_participant":
        # This comes before the choice of contacts, so that all settings have the same people.
        unsure = np.isin(np.arange(len(weight)), reporter[np.isnan(their_band) & of_diaries])
        asked.drop(unsure, "with a contact of no age")
    counted.drop(reporter < 0, "whose part_id is not among the participants")
    counted.kept &= asked.selected[reporter] & _in_setting(met, setting)
    counted.drop(~asked.kept[reporter], "of dropped participants")
    counted.drop(np.isnan(their_band), "with no age")
    counted.drop(their_band < 0, f"younger than {limits[0]:g}")

    names = tuple(itertools.starmap(labels.of_ages, itertools.pairwise([*limits, math.inf])))
    style: dict[str, Any] = {"sheet": groups_sheet, "encoding": encoding, "decimal": decimal}
    known = read_groups(groups, names, len(names), "the diaries", select=wanted, **style)
    if term := next((term for term in wanted if term not in [*used, *known.selected]), None):
        raise InputError(
            "select",
            f"no table has {term.column or term.value!r}. Write a column and its value, "
            "as in country=Italy.",
        )
    notes = [*asked.notes(), *counted.notes(), *_notes_on_unused(people, asked.kept, weights)]
    if shared := (counted.kept & (youngest < their_band)).sum():
        notes.append(
            f"{shared:,} contacts span several bands, and are shared by the years in each."
        )
    if wave and people.find(wave) and not people.frame[people.need(_ID)][asked.kept].is_unique:
        cause = "Each diary counts as a participant, though some people kept several"
        notes.append(f"{cause}, so a bootstrap's intervals are too narrow.")
    ages = Ages(*(ends[counted.kept] for ends in ages))
    table = _contacts(reporter[counted.kept], ages, limits, len(weight))
    kept = np.flatnonzero(asked.kept)
    diaries = Diaries(band[kept].astype(int), weight[kept], table[kept])
    if few := [n for n, count in zip(names, diaries.participants(), strict=True) if count < 2]:
        notes.append(
            warn(
                f"{people.name}: {labels.listing(few)} have one participant or none, so their "
                "rows have no spread or are missing. Use wider bands."
            )
        )
    return Survey(
        met.name,
        diaries.counts(),
        "counts",
        names,
        population=known.columns.get("population"),
        participants=diaries.participants(),
        activity=known.columns.get("activity"),
        notes=(*notes, *known.notes),
        files=files_among(participants, contacts, groups),
        diaries=diaries,
    )


class _Tally:
    """Which rows of a table are still in, and how many were dropped for each cause."""

    def __init__(self, records: Records, what: str) -> None:
        self.records, self.what = records, what
        self.selected = np.ones(len(records.frame), bool)
        self.kept = self.selected.copy()
        self.dropped: dict[str, int] = {}

    def select(self, wanted: Sequence[Term]) -> list[Term]:
        """Keep the rows that have these values, and give the terms that applied."""
        used = [term for term in wanted if term.column and self.records.find(term.column)]
        for term in used:
            self.selected = self.records.matching(term, self.selected)
        self.kept &= self.selected
        return used

    def drop(self, rows: Flags, cause: str) -> None:
        if count := int((rows & self.kept).sum()):
            self.dropped[cause] = count
        self.kept &= ~rows

    def notes(self) -> list[str]:
        left = int(self.kept.sum())
        total = left + sum(self.dropped.values())
        causes = ", ".join(f"{count:,} {cause}" for cause, count in self.dropped.items())
        note = f"{left:,} of {total:,} {self.what} were kept."
        note += f" Dropped: {causes}." if causes else ""
        if not left:
            raise InputError(self.records.name, f"{note} Check the tables and the options.")
        is_many = max(self.dropped.values(), default=0) > _MANY * total
        return [warn(note) if is_many else note]


def _limits(bands: Sequence[float]) -> list[float]:
    try:
        limits = [float(limit) for limit in ([] if isinstance(bands, str) else bands)]
    except (TypeError, ValueError):
        limits = []
    if limits[-1:] == [math.inf]:
        limits.pop()
    is_valid = limits and limits == sorted(set(limits)) and all(0 <= x < math.inf for x in limits)
    if not is_valid or len(limits) > MOST_GROUPS:
        raise InputError(
            "bands",
            f"got {bands!r:.60}. Give up to {MOST_GROUPS} rising lower limits of age, such "
            "as [0, 5, 18, 65].",
        )
    return limits


def _wave_column(people: Records, met: Records) -> str | None:
    """The contacts' column that tells one person's diaries apart, if anyone has several."""
    columns = [column for column in met.frame if headings.names_waves(column)]
    for column in sorted(columns, key=lambda column: people.find(column) is None):
        diaries, reporters = (met.joined([met.need(_ID), *more])[0] for more in ([column], []))
        is_panel = people.find(column) and not people.frame[people.need(_ID)].is_unique
        if is_panel or len(diaries) > len(reporters):
            return column
    return None


def _reporters(people: Records, met: Records, wave: str | None) -> Int[np.ndarray, "contact"]:
    """The row of each contact's participant, or -1. In a panel, each wave has its own row."""
    keys = [_ID, wave] if wave and people.find(wave) else [_ID]
    (asked, codes), (named, their_codes) = (
        records.joined(list(map(records.need, keys))) for records in (people, met)
    )
    diaries, column = pd.Index(asked, dtype=object)[codes], people.need(_ID)
    people.refuse(
        people.where(column, is_missing), column, "is missing. Give each participant one."
    )
    remedy = "Give each diary an identifier of its own, or both tables a column wave."
    people.refuse(diaries.duplicated(), column, f"stands twice. {remedy}")
    return diaries.get_indexer(pd.Index(named, dtype=object))[their_codes]


def _of_one_wave(people: Records, met: Records, wave: str | None, wanted: Sequence[Term]) -> Flags:
    """The contacts of the diaries that are read, if only the contacts say their wave."""
    rows = np.ones(len(met.frame), bool)
    if wave is None or people.find(wave):
        return rows
    for term in wanted:
        if term.column and met.find(term.column) and headings.names_waves(term.column):
            rows = met.matching(term, rows)
    if len(waves := met.only(rows).joined([wave])[0]) > 1:
        raise InputError(
            met.name,
            f"it holds diaries of several waves ({wave}: {labels.listing(waves)}), whose contacts "
            f"do not add up. Take one with select, as in {wave}={waves[0]}, or give the "
            f"participants a row for each wave that they took part in, with a column {wave}.",
        )
    return rows


def _contacts(
    reporter: Int[np.ndarray, "contact"], ages: Ages, limits: list[float], people: int
) -> "scipy.sparse.csr_array":
    """Each participant's contacts with each band."""
    # A complex number holds both ends, so that each different age is shared out only once.
    codes, distinct = pd.factorize(ages.low + 1j * np.minimum(ages.high, 1e9))
    shares = scipy.sparse.csr_array(Ages(distinct.real, distinct.imag).shares(limits))
    cells = (np.ones(len(codes)), (reporter, codes))
    return scipy.sparse.csr_array(cells, (people, len(distinct))) @ shares


def _weights(people: Records, column: str | None) -> Float[np.ndarray, "participant"]:
    if column is None:
        return np.ones(len(people.frame))
    column = people.need(str(column))
    weight = people.numbers(column)
    people.refuse((weight < 0) | np.isinf(weight), column, "is no weight. Give 0 or more.")
    return weight


def _in_setting(met: Records, setting: str | Sequence[str] | None) -> Flags:
    inside = np.full(len(met.frame), not setting)
    for name in [setting] if isinstance(setting, str) and setting else setting or ():
        if (column := met.find(f"cnt_{name}", name)) is None:
            settings = [c[4:] for c in met.frame if c.startswith("cnt_") and c[4:7] != "age"]
            remedy = suggest(name, settings) if settings else "It has no columns of settings."
            raise InputError("setting", f"{met.name} has no column cnt_{name}. {remedy}")
        cells = (_YES_NO.get(str(cell).casefold(), cell) for cell in met.cells(column)[0])
        flags = met.numbers(column, cells)
        met.refuse(~np.isin(flags, (0, 1)) & ~np.isnan(flags), column, "is not 0 or 1. Correct it.")
        inside |= flags == 1
    return inside


def _notes_on_unused(people: Records, kept: Flags, weights: str | None) -> list[str]:
    """Columns that the user may have meant to use."""
    notes = [
        f"The participants' column {column!r} was not used. To weigh by it, give it as weights."
        for column in people.frame
        if weights is None and "weight" in column.casefold()
    ]
    for column in filter(None, map(people.find, ("country", "wave"))):
        if len(values := people.frame[column][kept].astype(str).unique()) > 1:
            notes.append(
                f"The diaries are pooled over {column} ({labels.listing(values)}). "
                "To take one, use select."
            )
    return notes
