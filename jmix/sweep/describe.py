"""From a model back to the tables that would build it, with every value written out."""

import dataclasses
from collections.abc import Collection, Mapping
from typing import Any

import equinox as eqx
import numpy as np

from jmix import kinds
from jmix.mixing.two_sex import SameGroups
from jmix.models.base import Model
from jmix.models.interventions import Intervention
from jmix.sweep.build import LABELS
from jmix.sweep.user_code import origin

# Stands for an object that only the program that made it can rebuild.
OPAQUE = "<Python object "
_KINDS = {
    kind: name
    for known in (kinds.MODELS, kinds.MIXINGS, kinds.TWO_SEX_MIXINGS, kinds.DISTRIBUTIONS)
    for name, kind in known.items()
}


def _describe(part: Any) -> Any:
    if isinstance(part, SameGroups):
        return _describe(part.mixing)
    if isinstance(part, tuple | list):
        return [_describe(item) for item in part]
    if isinstance(part, dict):
        return {key: _describe(value) for key, value in part.items()}
    if eqx.is_array(part):
        return np.asarray(part).tolist()
    if part is None or isinstance(part, str | bool | int | float):
        return part
    opaque = f"{OPAQUE}{getattr(part, '__qualname__', type(part).__qualname__)}>"
    if not isinstance(part, eqx.Module):
        return opaque
    values = {
        field.name: _describe(getattr(part, field.name)) for field in dataclasses.fields(part)
    }  # type: ignore[arg-type]
    table = {key: value for key, value in values.items() if value not in (None, [], {})}
    if isinstance(part, Intervention):
        return table
    return (origin(type(part)) or {"kind": _KINDS.get(type(part), opaque)}) | table


def describe_model(model: Model, labels: Mapping[str, Collection[str]]) -> dict[str, Any]:
    """The [model], [mixing] and [[interventions]] tables of a resolved spec."""
    table = _describe(model) | {
        key: list(labels[axis]) for key, axis in LABELS.items() if axis in labels
    }
    return {"model": table} | {
        key: table.pop(key) for key in ("mixing", "interventions") if key in table
    }


def is_portable(resolved: Mapping[str, Any]) -> bool:
    """Whether a resolved spec builds its model with no code but jmix's own."""
    return OPAQUE not in str(resolved) and resolved["model"]["kind"] in kinds.MODELS
