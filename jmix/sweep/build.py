"""From a spec's [model] and [mixing] tables to a model, and back."""

import dataclasses
from collections.abc import Collection, Mapping
from typing import Any

import equinox as eqx
import numpy as np

from jmix.errors import InputError, suggest
from jmix.models.base import Model
from jmix.sweep import kinds
from jmix.sweep.values import Reader
from jmix.tables.labels import check_distinct

# Stands in a resolved spec for an object that only the program that made it can rebuild.
OPAQUE = "<Python object "
_LABELS = {"groups": "group"}


def build_model(table: Any, mixing: Any, varied: Collection[str], reader: Reader) -> Model:
    """The model of a spec. A parameter that is varied and not given is left as None."""
    if isinstance(table, Model):
        if mixing is not None:
            raise InputError("mixing: the model has its mixing already. Leave this one out.")
        return table
    table = _as_table("model", table)
    for key, axis in _LABELS.items():
        if key in table:
            reader.labels[axis] = check_labels(key, table.pop(key))
    kind = _kind("model", table, kinds.MODELS)
    if mixing is None:
        raise InputError('mixing: missing. Add a [mixing] table, such as kind = "proportionate".')
    # The model's own tables are read first, so that they set the order of the groups.
    fields = _fields("model", kind, table, varied, reader, skip="mixing")
    return kind(**fields, mixing=_build_mixing(mixing, "", varied, reader))


def check_labels(key: str, labels: Any) -> tuple[str, ...]:
    """The names of groups, as text."""
    if isinstance(labels, str | Mapping) or np.ndim(np.array(labels, dtype=object)) != 1:
        raise InputError(f'{key}: got {labels!r}. Give a list of names, as in ["core", "rest"].')
    names = tuple(str(label) for label in labels)
    if not all(name.isprintable() for name in names):
        raise InputError(f"{key}: a name holds a control character. Remove it.")
    check_distinct(names, key)
    return names


def _build_mixing(table: Any, prefix: str, varied: Collection[str], reader: Reader) -> Any:
    if isinstance(table, eqx.Module):
        return table
    table = {"kind": "general"} | _as_table("mixing", table)
    kind = _kind("mixing", table, kinds.MIXINGS)
    own = [name.removeprefix(prefix) for name in varied if name.startswith(prefix)]
    return kind(**_fields("mixing", kind, table, own, reader))


def _as_table(name: str, table: Any) -> dict[str, Any]:
    if not isinstance(table, Mapping):
        raise InputError(f"{name}: got {table!r}. Give a [{name}] table with a kind.")
    return dict(table)


def _kind(name: str, table: dict[str, Any], known: Mapping[str, Any]) -> Any:
    if "kind" not in table:
        for key in table:
            if "'kind'" in suggest(key, ["kind"]):
                raise InputError(f"{key}: unknown key in [{name}]. Did you mean 'kind'?")
        raise InputError(f"{name}: it has no kind. {suggest('', known)}")
    kind = str(table.pop("kind"))
    if kind not in known:
        raise InputError(f"{name}: unknown kind {kind!r}. {suggest(kind, known)}")
    return known[kind]


def _fields(
    name: str,
    kind: Any,
    table: Mapping[str, Any],
    varied: Collection[str],
    reader: Reader,
    skip: str = "",
) -> dict[str, Any]:
    """The arguments of a model or a mixing."""
    fields = {field.name: field for field in dataclasses.fields(kind) if field.name != skip}
    for key in table:
        if key not in fields:
            choices = [*fields, *_LABELS] if name == "model" else list(fields)
            remedy = suggest(key, choices) if choices else "This kind takes none."
            raise InputError(f"{key}: unknown key in [{name}]. {remedy}")
    values = {}
    for key, field in fields.items():
        if key in table:
            rule = field.metadata.get("rule")
            values[key] = reader.value(key, table[key], rule) if rule else table[key]
        elif field.default is dataclasses.MISSING:
            if key not in varied:
                for other in varied:
                    if other not in fields and f"'{key}'" in suggest(other, [key]):
                        raise InputError(f"{other}: unknown key in [vary]. Did you mean {key!r}?")
                raise InputError(
                    f"{key}: missing from [{name}]. Give its value, or a range in [vary]."
                )
            values[key] = None
    return values


def describe(module: Any) -> Any:
    """A model or a mixing as the table that would build it, with every value written out."""
    if isinstance(module, tuple | list):
        return [describe(item) for item in module]
    if eqx.is_array(module):
        return np.asarray(module).tolist()
    if module is None or isinstance(module, str | bool | int | float):
        return module
    names = {kind: name for name, kind in (kinds.MODELS | kinds.MIXINGS).items()}
    opaque = f"{OPAQUE}{getattr(module, '__qualname__', type(module).__qualname__)}>"
    if not isinstance(module, eqx.Module):
        return opaque
    values = {f.name: describe(getattr(module, f.name)) for f in dataclasses.fields(module)}  # type: ignore[arg-type]
    table = {key: value for key, value in values.items() if value is not None and value != []}
    return {"kind": names.get(type(module), opaque)} | table


def describe_model(model: Model, labels: Mapping[str, Collection[str]]) -> dict[str, Any]:
    """The [model] and [mixing] tables of a resolved spec."""
    table = describe(model) | {
        key: list(labels[axis]) for key, axis in _LABELS.items() if axis in labels
    }
    mixing = table.pop("mixing", None)
    return {"model": table} | ({"mixing": mixing} if mixing else {})


def is_portable(resolved: Mapping[str, Any]) -> bool:
    """Whether a resolved spec builds its model with no code but jmix's own."""
    return OPAQUE not in str(resolved) and resolved["model"]["kind"] in kinds.MODELS
