"""The names by which a spec chooses a model, a mixing or a distribution, and back.

Each class declares its own name, as in `class SIS(OneSexContact, kind="sis")`. This module loads
every file in mixing/ and models/ and gathers them, so a new kind needs no line here.
"""

import dataclasses
import importlib
import pkgutil
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jmix import mixing, models
from jmix.mixing.base import Mixing
from jmix.mixing.continuous import Distribution
from jmix.mixing.two_sex import SameGroups, TwoSexMixing
from jmix.models.base import Model
from jmix.models.interventions import Change
from jmix.parameters import SPEC_NAMES, Module

for _package in (mixing, models):
    for _file in pkgutil.walk_packages(_package.__path__, f"{_package.__name__}."):
        importlib.import_module(_file.name)


def _kinds_of(base: type[Module]) -> dict[str, Any]:
    """The built-in subclasses of a base by name, in alphabetical order."""
    own = [kind for kind in SPEC_NAMES if issubclass(kind, base)]
    return dict(sorted((name, kind) for kind in own for name in SPEC_NAMES[kind]))


MODELS = _kinds_of(Model)
MIXINGS = _kinds_of(Mixing)
# A one-sex family that is not here lends two sexes its affinity, through `SameGroups`.
TWO_SEX_MIXINGS = _kinds_of(TwoSexMixing)
DISTRIBUTIONS = _kinds_of(Distribution)

# Stands for an object that only the program that made it can rebuild.
OPAQUE = "<Python object "


def describe(part: object) -> Any:
    """A model or one of its parts as the table that would build it, values and all."""
    match part:
        case SameGroups():
            return describe(part.mixing)
        case tuple() | list():
            return [describe(item) for item in part]
        case dict():
            return {key: describe(value) for key, value in part.items()}
        case jax.Array() | np.ndarray() | np.generic():
            return np.asarray(part).tolist()
        case None | str() | int() | float():
            return part
    opaque = f"{OPAQUE}{getattr(part, '__qualname__', type(part).__qualname__)}>"
    if not isinstance(part, eqx.Module):
        return opaque
    values = {field.name: describe(getattr(part, field.name)) for field in dataclasses.fields(part)}
    table = {key: value for key, value in values.items() if value not in (None, [], {})}
    if isinstance(part, Change):
        return table
    return {"kind": SPEC_NAMES.get(type(part), [opaque])[-1]} | table


def rebuild(table: Mapping[str, Any], *, two_sex: bool) -> Any:
    """The mixing that `describe` gave this table for."""
    values = dict(table)
    name = values.pop("kind")
    if "parts" in values:
        values["parts"] = [rebuild(part, two_sex=two_sex) for part in values["parts"]]
    if not two_sex:
        return MIXINGS[name](**values)
    if name in TWO_SEX_MIXINGS:
        return TWO_SEX_MIXINGS[name](**values)
    return SameGroups(MIXINGS[name](**values))
