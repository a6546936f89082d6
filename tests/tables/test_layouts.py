"""Random tables, saved in every layout and spelling, must read back as they were."""

import csv
import itertools
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jmix
from jmix.tables.read import read_layers

SPELLINGS = {
    "dashes": lambda low, high: f"{low}-{high - 1}" if high else f"{low}+",
    "words": lambda low, high: f"{low} to {high - 1}" if high else f"{low} and over",
    "brackets": lambda low, high: f"[{low},{high})" if high else f"{low}+",
    "closed": lambda low, high: f"[{low},{high or 120})",
    "limits": lambda low, high: str(low),
    "limits and an open end": lambda low, high: str(low) if high else f"{low}+",
}
SIDES = [
    ("participant", "contact"),
    ("age_group_from", "age_group_to"),
    ("part_age", "cnt_age"),
    ("Age of respondent", "Age of contact"),
    ("age.group", "contact.age.group"),
    ("AgeFrom", "AgeTo"),
]
SETTINGS = ["home", "school", "work"]


def wide(corner, header, rows, table):
    return [[corner, *header], *([row, *cells] for row, cells in zip(rows, table, strict=True))]


def long(sides, names, table):
    cells = ([names[i], names[j], value] for (i, j), value in np.ndenumerate(table))
    return [[*sides, "contacts"], *cells]


def numbered(rows, first):
    return [["", *rows[0]], *([n, *row] for n, row in enumerate(rows[1:], first))]


def stacked(heading, layers, place=0):
    rows = [(name, row) for name, own in layers.items() for row in own[1:]]
    rows.insert(0, (heading, next(iter(layers.values()))[0]))
    return [[*row[:place], name, *row[place:]] for name, row in rows]


def as_r_names(names):
    return ["X" + re.sub(r"\W", ".", name) for name in names]


def layouts(names, table, sides):
    """Each layout's rows and what selects the table. The labels are in any order."""
    home = dict(zip(SETTINGS, (table + 1, table, 2 * table), strict=True))
    longs = {name: long(sides, names, own) for name, own in home.items()}
    wides = {name: wide("age", names, names, own) for name, own in home.items()}
    plain, count = longs["school"], range(1, len(names) + 1)
    waves = dict(enumerate(longs.values(), 1))
    return {
        "wide": (wide("", names, names, table), None),
        "wide, participants named": (wide(sides[0], names, names, table), None),
        "wide, contacts in rows": (wide(sides[1], names, names, table.T), None),
        "wide, row numbers too": (numbered(wides["school"], 1), None),
        "wide, row numbers only": (wide("", names, count, table), None),
        "wide, R's names": (wide("", as_r_names(names), names, table), None),
        "wide, R's names and numbers": (wide("", as_r_names(names), count, table), None),
        "wide, X1": (wide("", [f"X{n}" for n in count], names, table), None),
        "long": (plain, None),
        "long, R's numbers": (numbered(plain, 1), None),
        "long, pandas' numbers": (numbered(plain, 0), None),
        "long, filtered": (numbered(plain, 257), None),
        "long, contact first": ([[b, a, n] for a, b, n in plain], None),
        "long, values first": ([[n, a, b] for a, b, n in plain], None),
        "long, settings": (numbered(stacked("location_contact", longs), 1), "school"),
        "long, waves": (stacked("wave", waves, 3), "wave=2"),
        "long, two levels": (
            stacked("iso3c", {"ITA": stacked("setting", longs), "POL": stacked("setting", longs)}),
            {"iso3c": "POL", "setting": "school"},
        ),
        "wide, settings": (stacked("setting", wides), "school"),
        "wide, waves": (stacked("wave", dict(enumerate(wides.values(), 1))), 2),
        "blocks": ([r for name, own in wides.items() for r in ([name], *own, [])], "school"),
    }


def save(path, rows, random):
    delimiter, quoting = random.choice([",", ";", "\t"]), random.choice([0, csv.QUOTE_ALL])
    with path.open("w", newline="") as file:
        csv.writer(file, delimiter=str(delimiter), quoting=int(quoting)).writerows(rows)
    return path


@pytest.mark.filterwarnings("ignore::jmix.InputWarning")
@pytest.mark.parametrize("seed", range(36))
def test_a_survey_reads_back_from_every_layout(tmp_path, seed):
    random = np.random.default_rng(seed)
    size = random.integers(2, 8)
    limits = [0, *sorted(random.choice(range(5, 84), size - 1, replace=False).tolist())]
    bands = list(itertools.pairwise([*limits, None]))
    spell, other = list(SPELLINGS.values())[seed % 6], random.choice(list(SPELLINGS.values()))
    # Small counts repeat, and so can pass for labels.
    table = 1 + random.poisson(random.choice([0.5, 30]), (size, size)) / random.choice([1, 8])
    years = random.integers(100, 999, 85)
    people, order = np.add.reduceat(years, limits), random.permutation(size)
    if seed % 5 < 2:
        rows = [["age", "population"], *zip([*range(84), "84+"], years, strict=True)]
    else:
        rows = [["group", "population"], *([other(*bands[i]), people[i]] for i in order[::-1])]
    groups = save(tmp_path / "groups.csv", numbered(rows, 1) if seed % 4 == 1 else rows, random)

    names, shuffled = [spell(*bands[i]) for i in order], table[np.ix_(order, order)]
    for layout, (rows, select) in layouts(names, shuffled, SIDES[seed // 6 % 6]).items():
        # Nothing shows that a header of numbers in no order is one, if no row repeats it.
        if layout == "wide, row numbers only" and "limits" in list(SPELLINGS)[seed % 6]:
            continue
        path = save(tmp_path / "contacts.csv", rows, random)
        sources = [path]
        if layout.startswith("long"):
            sources.append(pd.read_csv(path, sep=None, engine="python"))
        for source in sources:
            try:
                survey = jmix.read_survey(source, groups, values="means", select=select)
            except jmix.InputError as error:
                pytest.fail(f"{layout}: {error}\n{path.read_text()[:300]}")
            assert_allclose(survey.table, shuffled, err_msg=layout)
            assert_allclose(survey.population, people[order], err_msg=layout)
        if select:
            with pytest.raises(jmix.InputError, match=r"holds \d tables .*--select"):
                jmix.read_table(path)
            layers = list(read_layers(path).values())
            assert_allclose(
                [own.values for own in layers[:3]], [shuffled + 1, shuffled, 2 * shuffled]
            )
