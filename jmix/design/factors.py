"""The keys of [vary]: which numbers each sets, and how a coordinate in [0, 1] becomes a value."""

import dataclasses
import os
import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from jmix.design.points import Unit
from jmix.design.schema import RangeSpec
from jmix.errors import InputError, suggest
from jmix.models.base import Model
from jmix.parameters import Declared, axis_of, find, free_slots
from jmix.tables.read import is_array_file, read_array
from jmix.tables.values import Reader, numbers

Values = Float[np.ndarray, "..."]


def base_name(key: str) -> str:
    """The parameter that a key such as `activity[core]` sets."""
    return key.split("[")[0].strip()


@dataclasses.dataclass(frozen=True)
class Entries:
    """The numbers of a parameter that a key sets."""

    name: str
    # The parameter as it stands without the key.
    base: Values
    # For each number, which of the key's free values it takes, or -1. Mirror entries share one.
    slots: Int[np.ndarray, "..."]

    @property
    def count(self) -> int:
        return int(self.slots.max()) + 1

    def put(self, inputs: dict[str, Values], free: Float[np.ndarray, "member free"]) -> None:
        """Write the key's values into a block of members."""
        values = np.take(free, self.slots, axis=1, mode="clip")
        if self.slots.min() < 0:
            values = np.where(self.slots < 0, inputs.get(self.name, self.base), values)
        inputs[self.name] = values


@dataclasses.dataclass(frozen=True)
class Factor:
    """One key of [vary]."""

    key: str
    entries: Entries
    spec: RangeSpec
    # The listed values, if any. Whole arrays have more than one axis.
    listed: Values | None

    @property
    def whole(self) -> bool:
        return self.listed is not None and self.listed.ndim > 1

    @property
    def width(self) -> int:
        """How many coordinates of the design it takes."""
        return 1 if self.whole else self.entries.count

    def put(self, inputs: dict[str, Values], unit: Unit) -> None:
        """Write the values of these coordinates into a block of members."""
        if self.listed is not None:
            count = len(self.listed)
            free = np.asarray(self.listed[np.minimum(unit * count, count - 1).astype(int)], float)
            if self.whole:
                slots = self.entries.slots.ravel()
                first = np.unique(slots, return_index=True)[1][-self.entries.count :]
                free = free.reshape(len(unit), -1)[:, first]
        elif self.spec.uniform:
            low, high = self.spec.uniform
            free = (high - low) * unit
            np.minimum(np.add(free, low, out=free), high, out=free)
        else:
            low, high = self.spec.log_uniform or (1, 1)
            free = np.minimum(low * (high / low) ** unit, high)
        self.entries.put(inputs, free)

    def levels(self, points: int | None) -> tuple[float, ...]:
        """Its coordinates in a grid."""
        if self.listed is not None:
            return tuple((np.arange(len(self.listed)) + 0.5) / len(self.listed))
        points = self.spec.points or points
        if points is None or not 2 <= points <= 10**6:
            raise InputError(
                f"{self.key}: a grid needs from 2 to a million points for it. "
                "Add points = 11, say, to its range or to [design]."
            )
        return tuple(np.linspace(0, 1, points))


def make_factors(
    ranges: Mapping[str, RangeSpec], model: Model, sizes: Mapping[str, int], reader: Reader
) -> list[Factor]:
    """The factors of a [vary] table, in its order."""
    listed = {
        key: _listed(key, spec, find(model, base_name(key)), sizes, reader)
        for key, spec in ranges.items()
    }
    shapes = {
        key: values.shape[1:]
        for key, values in listed.items()
        if values is not None and values.ndim > 1
    }
    entries = find_entries(ranges, model, sizes, reader.labels, shapes)
    return [Factor(key, entries[key], spec, listed[key]) for key, spec in ranges.items()]


def _listed(
    key: str, spec: RangeSpec, found: Declared, sizes: Mapping[str, int], reader: Reader
) -> Values | None:
    """Check a range, and give its listed values if it has them."""
    given = [way for way in (spec.uniform, spec.log_uniform, spec.values) if way is not None]
    if len(given) != 1:
        raise InputError(f"{key}: give exactly one of uniform, log_uniform and values.")
    if spec.values is None:
        low, high = given[0]
        if low > high or (spec.log_uniform and low <= 0):
            wanted = "0 < low <= high" if spec.log_uniform else "low <= high"
            raise InputError(
                f"{key}: got the range [{low:g}, {high:g}]. Give [low, high] with {wanted}."
            )
        for limit in (low, high):
            found.rule.check_range(key, np.array(limit))
        return None
    values = spec.values
    if isinstance(values, str | os.PathLike) and is_array_file(reader.path(values)):
        values = read_array(reader.path(values))
    elif isinstance(values, str | os.PathLike | Mapping):
        values = reader.table(key, values, may_be_long=False)[0].complete()
        values = values[:, 0] if values.shape[1] == 1 else values
    else:
        values = numbers(key, values)
    if values.ndim == 0 or (values.ndim > 1 and key != found.name):
        raise InputError(f"{key}: its values must be a list of numbers, as in values = [0.1, 0.2].")
    check_stack(key, values, found, sizes if values.ndim > 1 else None)
    return values


def check_stack(key: str, stack: Values, found: Declared, sizes: Mapping[str, int] | None) -> None:
    """Check many members' values, a part at a time, since they may not fit in memory."""
    if not stack.ndim or not len(stack):
        raise InputError(
            f"{key}: it has no members. Give one value for each, along the first axis."
        )
    if sizes is not None:
        found.rule.dims(f"{key}: each member's value", stack.shape[1:], sizes)
    step = max(2**20 * len(stack) // stack.size, 1)
    for start in range(0, len(stack), step):
        name = f"{key}: counting from member {start}" if start else key
        found.rule.check(name, np.asarray(stack[start : start + step]) * 1.0)


def find_entries(
    keys: Iterable[str],
    model: Model,
    sizes: Mapping[str, int],
    labels: Mapping[str, tuple[str, ...]],
    shapes: Mapping[str, tuple[int, ...]],
) -> dict[str, Entries]:
    """What each key sets. A key for a whole parameter leaves out entries that have their own."""
    keys, entries = list(keys), {}
    for name in dict.fromkeys(map(base_name, keys)):
        found = find(model, name)
        places = {
            key: _place(key, found, sizes, labels) for key in keys if base_name(key) == name != key
        }
        base = _base(found, sizes, shapes.get(name), max(map(len, places.values()), default=0))
        number = free_slots(base.shape, found.rule.symmetric)
        left = np.ones(base.shape, bool)
        for key, place in places.items():
            if len(place) != base.ndim or not left[place]:
                cause = "is set twice" if len(place) == base.ndim else f"needs {base.ndim} indices"
                raise InputError(f"{key}: this entry of {name} {cause}. Correct the key.")
            entries[key] = Entries(name, base, np.where(number == number[place], 0, -1))
            left &= number != number[place]
        if name in keys:
            if not left.any():
                raise InputError(
                    f"{name}: all its entries have ranges of their own. Delete this one."
                )
            slots = np.searchsorted(np.unique(number[left]), number)
            entries[name] = Entries(name, base, np.where(left, slots, -1))
        elif np.isnan(base[left]).any():
            raise InputError(
                f"{name}: only some of its entries vary. Give its value for the others."
            )
    return entries


def _base(
    found: Declared, sizes: Mapping[str, int], shape: tuple[int, ...] | None, rank: int
) -> Values:
    value = np.array(np.nan if found.value is None else found.value, float)
    if shape is not None:
        return np.full(shape, np.nan)
    if found.value is not None and value.ndim >= rank:
        return value
    dims = next(dims for dims in found.rule.shapes if len(dims) >= rank)
    if any(axis_of(dim) not in sizes for dim in dims):
        raise InputError(
            f"{found.name}: the number of groups is unknown. Give their names or populations."
        )
    # A value by group spreads along the rows of a matrix.
    spread = value.reshape(value.shape + (1,) * (len(dims) - value.ndim))
    return np.broadcast_to(spread, [sizes[axis_of(dim)] for dim in dims])


def _place(
    key: str, found: Declared, sizes: Mapping[str, int], labels: Mapping[str, Any]
) -> tuple[int, ...]:
    """The index in a key such as `affinity[core, rest]` or `activity[0]`."""
    inside = re.fullmatch(r"[^\[]*\[(.*)\]", key)
    # A comma within a label such as [0,5) separates nothing.
    parts = [part.strip() for part in re.split(r",(?!\s*\w+\))", inside[1])] if inside else []
    dims = next((dims for dims in found.rule.shapes if len(dims) == len(parts) > 0), None)
    if dims is None:
        rank = max(map(len, found.rule.shapes))
        example = f"{found.name}[{', '.join('0' * rank)}]" if rank else found.name
        raise InputError(f'{key}: not an entry of {found.name}. Write it as "{example}".')
    place = []
    for part, dim in zip(parts, dims, strict=True):
        numbered = [str(index) for index in range(sizes.get(axis_of(dim), 0))]
        names = list(labels.get(axis_of(dim), ()))
        if part not in names + numbered:
            raise InputError(
                f"{key}: there is no group {part!r}. {suggest(part, names or numbered)}"
            )
        place.append(names.index(part) if part in names else int(part))
    return tuple(place)
