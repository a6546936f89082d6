"""From a table of mean contacts in [mixing] to an observed mixing and the groups' activities."""

import dataclasses
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from jmix.errors import InputError
from jmix.mixing.flows import Flows, centred_affinity
from jmix.mixing.layered import Layered
from jmix.mixing.observed import Observed
from jmix.parameters import BY_COUPLE, BY_PAIR, Dims, Rule, axis_of
from jmix.spec.keys import check_beside_data
from jmix.spec.schema import Tables
from jmix.tables import labels
from jmix.tables.read import MOST_LAYERS
from jmix.tables.table import Table
from jmix.tables.values import Reader, numbers

_AS_GIVEN = "The contacts were reciprocal as given, to within 0.01%."


class Filled(NamedTuple):
    """The [model] and [mixing] tables with what the data provide, and what to say of the data."""

    model: Tables
    mixing: Tables
    notes: tuple[str, ...] = ()


def with_contacts(model: Tables, mixing: Tables, reader: Reader, *, two_sex: bool) -> Filled:
    """Read `contacts` or `layers`, in which row i holds the mean contacts of group i's people."""
    check_beside_data(mixing)
    if "layers" in mixing:
        return _with_layers(model, mixing, reader, two_sex=two_sex)
    dims, sexes = (BY_COUPLE, ("male_", "female_")) if two_sex else (BY_PAIR, ("",))
    table = _read("contacts", mixing["contacts"], dims, reader)
    people = [
        _population(model, f"{sex}population", dim, size, reader)
        for sex, dim, size in zip(sexes, dims, table.values.shape, strict=False)
    ]
    if mixing.get("kind") == "fixed":
        return _as_they_stand(model, table.complete(), people, reader.labels.get("group"))
    if two_sex:
        return _of_two_sexes(model, people[0][:, None] * table.complete(), *people)
    means, notes = _reciprocal("contacts", table, people[0], reader.labels.get("group"))
    observed = Observed.from_contacts(means, people[0])
    return Filled(
        {"activity": means.sum(axis=1), **model, "population": people[0]},
        {"kind": "observed", "affinity": observed.affinity, "supply": observed.supply},
        notes,
    )


def _as_they_stand(
    model: Tables, contacts: Flows, people: list[np.ndarray], names: tuple[str, ...] | None
) -> Filled:
    totals, sums = people[0][:, None] * contacts, contacts.sum(axis=1)
    if contacts.min() < 0 or not totals.any():
        raise InputError("contacts", "give finite numbers of 0 or more, not all of them 0.")
    # A group that reports no contacts may still be met, and so must offer some.
    mixing = {"kind": "fixed", "contacts": contacts, "row_sums": np.where(sums > 0, sums, 1)}
    if len(people) == 2:
        return Filled(_of_two_sexes(model, totals, *people).model, mixing)
    gaps, note = np.abs(totals - totals.T), "they are reciprocal to within 0.01%"
    if (moved := gaps.sum() / 4 / totals.sum()) >= 1e-4:
        i, j = np.unravel_index(gaps.argmax(), gaps.shape)
        first, second = (names[i], names[j]) if names else (i, j)
        note = (
            f"making them reciprocal would move {100 * moved:.2g}% of them. Group {first} has "
            f"{totals[i, j]:.4g} in all with group {second}, which has {totals[j, i]:.4g} with it"
        )
    return Filled(
        {"activity": mixing["row_sums"], **model, "population": people[0]},
        mixing,
        (f"The contacts are fixed as they were given: {note}.",),
    )


def _with_layers(model: Tables, mixing: Tables, reader: Reader, *, two_sex: bool) -> Filled:
    if two_sex:
        raise InputError("layers", "they are for one sex. Add the tables up, and give contacts.")
    given, weights = mixing["layers"], mixing.get("weights", {})
    if isinstance(given, Mapping) and "file" not in given:
        tables = {name: _read(f"layers.{name}", given[name], BY_PAIR, reader) for name in given}
    else:
        stacked = reader.layers("layers", given)
        tables = {name: _in_order("layers", stacked[name], BY_PAIR, reader) for name in stacked}
    if not 0 < len(tables) <= MOST_LAYERS or "" in tables or not isinstance(weights, Mapping):
        raise InputError(
            "layers",
            f'name from 1 to {MOST_LAYERS}, as in layers = {{ home = "home.csv" }} with '
            "weights = { home = 1 }, or one file that holds several.",
        )
    tables = _without_total(tables, weights, reader)
    size = len(next(iter(tables.values())).values)
    people, means, notes = _population(model, "population", "group", size, reader), {}, []
    for name, table in tables.items():
        if len(table.values) != size:
            raise InputError(
                f"layers.{name}",
                f"it has {len(table.values)} groups, and the first layer {size}. "
                "Give all layers the same groups.",
            )
        means[name], remarks = _reciprocal(
            f"layers.{name}", table, people, reader.labels.get("group")
        )
        notes += [f"{name}: {note}" for note in remarks if note != _AS_GIVEN]
    weights = {name: numbers(f"weights.{name}", weight) for name, weight in weights.items()}
    if lists := [name for name, weight in weights.items() if weight.ndim]:
        raise InputError(f"weights.{lists[0]}", "got a list. Give one number for the whole layer.")
    layered = Layered.from_layers(means, people, weights)
    parts = {key: getattr(layered, key) for key in ("affinity", "supply", "portions", "weights")}
    activity = layered.supply / np.where(people > 0, people, 1)
    return Filled(
        {"activity": activity, **model, "population": people},
        {"kind": "layered", **parts},
        tuple(notes) or (_AS_GIVEN,),
    )


def _without_total(tables: dict[str, Table], weights: Tables, reader: Reader) -> dict[str, Table]:
    """Surveys publish all contacts beside those of each setting, which must not be added up."""
    for name, table in tables.items():
        others = {key: other for key, other in tables.items() if key != name}
        parts = [other.values for other in others.values()]
        if not parts or {part.shape for part in parts} != {table.values.shape}:
            continue
        is_named = any(map(labels.is_whole, name.split(", "))) or name.casefold().startswith("all_")
        is_sum = len(parts) > 1 and np.allclose(
            sum(parts), table.values, 0.01, 0.01, equal_nan=True
        )
        if is_named and is_sum and name not in weights:
            reader.notes.append(f"The layer {name!r} is the sum of the others, and is left out.")
            return others
        if is_named and not np.array_equal(weights.get(name, 1), 0):
            raise InputError(
                f"layers.{name}",
                "its name says that it is the total of all settings, which would count the other "
                "layers twice. Name each setting's table in layers, or give this one as contacts.",
            )
        # Layers that are multiples of one table can add up by chance.
        flat = np.nan_to_num(np.reshape(parts, (len(parts), -1)))
        if is_sum and name not in weights and np.linalg.matrix_rank(flat, rtol=1e-3) > 1:
            raise InputError(
                f"layers.{name}",
                "it is the sum of the other layers, so their contacts would count twice. Leave it "
                "out, or give it a weight to keep it.",
            )
    return tables


def _read(key: str, source: object, dims: Dims, reader: Reader) -> Table:
    options = source if isinstance(source, Mapping) else {"file": source}
    return _in_order(key, reader.table(key, options, may_be_long=True)[0], dims, reader)


def _in_order(key: str, table: Table, dims: Dims, reader: Reader) -> Table:
    """The table in the order of the model's groups, which it names unless [model] has."""
    rows, columns = table.values.shape
    if dims == BY_PAIR and rows != columns:
        raise InputError(
            key, f"{table.name} has {rows} rows and {columns} columns. Give a square table."
        )
    table = reader.ordered(table.squared() if dims == BY_PAIR else table, axis_of(dims[0]))
    return reader.ordered(table.transposed(), axis_of(dims[1])).transposed()


def _population(model: Tables, key: str, dim: str, size: int, reader: Reader) -> np.ndarray:
    if key not in model:
        raise InputError(key, "missing from [model]. Give that of the contacts.")
    rule = Rule(((dim,),), low=0, people=True)
    people = np.asarray(reader.value(key, model[key], rule), float)
    if people.shape != (size,):
        raise InputError(
            key,
            f"it has {people.size} groups, and the table of contacts has {size}. Give one "
            "number for each group of that table, in its order, or label both by age.",
        )
    rule.check(key, people)
    return people


def _reciprocal(
    key: str, table: Table, people: np.ndarray, names: tuple[str, ...] | None
) -> tuple[Flows, tuple[str, ...]]:
    """The table made reciprocal, with its reader's doubts and how far it moved."""
    # Only a spec with contacts pays for loading the readers of surveys.
    from jmix.surveys.reading import read_survey

    names = names or tuple(map(str, range(len(people))))
    if len(names) != len(people):
        raise InputError(
            "groups", f"{len(names)} names for {len(people)} groups. Give one for each."
        )
    groups = pd.DataFrame({"population": people}, names)
    try:
        survey = read_survey(pd.DataFrame(table.values, names, names), groups, values="means")
    except InputError as error:
        raise InputError(key, error.cause if error.key == "contacts" else str(error)) from None
    survey = dataclasses.replace(survey, name=key)
    means = np.where(people[:, None] > 0, survey.reciprocal().values, 0)
    means = Table(f"{key}: {table.name}", means, names, names).complete()
    change = people[:, None] * np.nan_to_num(np.abs(means - table.values))
    moved = change.sum() / 2 / (people @ means.sum(axis=1))
    if moved < 1e-4:
        note = _AS_GIVEN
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
            "contacts",
            "give each man's mean partners in each group of women: 0 or more, not all 0, "
            "and none with a group that is empty.",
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
