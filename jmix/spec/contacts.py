"""From a table of mean contacts in [mixing] to an observed mixing and the groups' activities."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jmix.errors import InputError, suggest
from jmix.mixing.flows import Flows, centred_affinity
from jmix.mixing.observed import Observed
from jmix.parameters import BY_COUPLE, BY_PAIR, Rule, axis_of
from jmix.spec.schema import Tables
from jmix.tables.table import Table
from jmix.tables.values import Reader


class Filled(NamedTuple):
    """The [model] and [mixing] tables with what the data provide, and what to say of the data."""

    model: Tables
    mixing: Tables
    notes: tuple[str, ...] = ()


def with_contacts(model: Tables, mixing: Tables, reader: Reader, *, two_sex: bool) -> Filled:
    """Read `contacts`, whose row i holds the mean contacts of a person of group i."""
    for key in sorted(mixing.keys() - {"kind", "contacts"}):
        raise InputError(
            f"{key}: unknown key beside contacts in [mixing]. {suggest(key, ['contacts'])}"
        )
    dims, sexes = (BY_COUPLE, ("male_", "female_")) if two_sex else (BY_PAIR, ("",))
    source = mixing["contacts"]
    source = source if isinstance(source, Mapping) else {"file": source}
    table = _in_order(reader.table("contacts", source, may_be_long=True)[0], dims, reader)
    people = [
        _population(model, f"{sex}population", dim, size, reader)
        for sex, dim, size in zip(sexes, dims, table.values.shape, strict=False)
    ]
    if two_sex:
        return _of_two_sexes(model, people[0][:, None] * table.complete(), *people)
    means, notes = _reciprocal(table, people[0], reader.labels.get("group"))
    observed = Observed.from_contacts(means, people[0])
    return Filled(
        {"activity": means.sum(axis=1), **model, "population": people[0]},
        {"kind": "observed", "affinity": observed.affinity, "supply": observed.supply},
        notes,
    )


def _in_order(table: Table, dims: tuple[str, ...], reader: Reader) -> Table:
    """The table in the order of the model's groups, which it names unless [model] has."""
    if dims == BY_PAIR and len(set(table.values.shape)) > 1:
        rows, columns = table.values.shape
        raise InputError(
            f"contacts: {table.name} has {rows} rows and {columns} columns. Give a square table."
        )
    if dims == BY_PAIR and not table.rows:
        table = Table(table.name, table.values, table.columns, table.columns)
    for dim, own in zip(dims, (table.rows, table.columns), strict=True):
        if own:
            reader.labels.setdefault(axis_of(dim), own)
    rows, columns = (reader.labels.get(axis_of(dim)) for dim in dims)
    return table.with_rows(rows, "the model's groups").with_columns(columns, "the model's groups")


def _population(model: Tables, key: str, dim: str, size: int, reader: Reader) -> np.ndarray:
    if key not in model:
        raise InputError(f"{key}: missing from [model]. Give that of the contacts.")
    rule = Rule(((dim,),), low=0, people=True)
    people = np.asarray(reader.value(key, model[key], rule), float)
    if people.shape != (size,):
        raise InputError(
            f"{key}: it has {people.size} groups, and the table of contacts has {size}. Give one "
            "number for each group of that table, in its order, or label both by age."
        )
    rule.check(key, people)
    return people


def _reciprocal(
    table: Table, people: np.ndarray, names: tuple[str, ...] | None
) -> tuple[Flows, tuple[str, ...]]:
    """The table made reciprocal, with its reader's doubts and how far it moved."""
    import pandas as pd

    from jmix.fit.reading import read_survey

    names = names or tuple(map(str, range(len(people))))
    if len(names) != len(people):
        raise InputError(f"groups: {len(names)} names for {len(people)} groups. Give one for each.")
    groups = pd.DataFrame({"population": people}, names)
    survey = read_survey(pd.DataFrame(table.values, names, names), groups, values="means")
    means = np.where(people[:, None] > 0, survey.reciprocal().values, 0)
    means = Table(f"contacts: {table.name}", means, names, names).complete()
    change = people[:, None] * np.nan_to_num(np.abs(means - table.values))
    moved = change.sum() / 2 / (people @ means.sum(axis=1))
    if moved < 1e-4:
        note = "The contacts were reciprocal as given, to within 0.01%."
    else:
        i, j = np.unravel_index(np.nanargmax(np.abs(means - table.values)), means.shape)
        note = (
            f"Making the contacts reciprocal moved {100 * moved:.2g}% of them. The largest change "
            f"is for {names[i]} with {names[j]}, "
            f"from {table.values[i, j]:.3g} to {means[i, j]:.3g}."
        )
    if missing := int(np.isnan(table.values).sum()):
        note += f" {missing} missing cells were filled from their mirror cells."
    return means, (*survey.notes, note)


def _of_two_sexes(model: Tables, couples: Flows, men: np.ndarray, women: np.ndarray) -> Filled:
    """Men's partnerships are the women's too, so the table is reciprocal as it stands."""
    his, hers, total = couples.sum(axis=1), couples.sum(axis=0), couples.sum()
    if couples.min() < 0 or not total or hers[women == 0].any():
        raise InputError(
            "contacts: give each man's mean partners in each group of women: 0 or more, not all 0, "
            "and none with a group that is empty."
        )
    activities = {
        "male_activity": his / np.where(men > 0, men, 1),
        "female_activity": hers / np.where(women > 0, women, 1),
    }
    affinity = centred_affinity(couples / total, his / total, hers / total)
    return Filled(
        {**activities, **model, "male_population": men, "female_population": women},
        {"kind": "observed", "affinity": affinity, "male_supply": his, "female_supply": hers},
    )
