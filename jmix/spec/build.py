"""From a spec's [model], [mixing] and [[interventions]] tables to a model."""

import dataclasses
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import equinox as eqx
import numpy as np

from jmix import kinds
from jmix.errors import InputError, suggest
from jmix.mixing.composite import check_nesting
from jmix.mixing.observed import Observed
from jmix.mixing.representation import AffinityMixing
from jmix.mixing.two_sex import SameGroups
from jmix.models.base import Model
from jmix.models.epidemic.base import Epidemic
from jmix.models.interventions import Change, Intervention
from jmix.parameters import Module, Rule, find
from jmix.spec.schema import Tables, flattened
from jmix.spec.series import read_series
from jmix.spec.user_code import load_model_class
from jmix.tables.labels import check_distinct
from jmix.tables.values import Reader

# The keys of [model] that name groups, and the dimension that each labels.
LABELS = {"groups": "group", "male_groups": "male_group", "female_groups": "female_group"}


def check_labels(key: str, labels: Any) -> tuple[str, ...]:
    """The names of groups, as text."""
    if isinstance(labels, str | Mapping) or np.ndim(np.array(labels, dtype=object)) != 1:
        raise InputError(f'{key}: got {labels!r}. Give a list of names, as in ["core", "rest"].')
    names = tuple(str(label) for label in labels)
    if not all(name.isprintable() for name in names):
        raise InputError(f"{key}: a name holds a control character. Remove it.")
    check_distinct(names, key)
    return names


def model_class(table: object, reader: Reader) -> type[Model]:
    """The class that a [model] table names. The names of its groups go to the reader."""
    table = _as_table("model", table)
    for key, axis in LABELS.items():
        if key in table:
            reader.labels[axis] = check_labels(key, table[key])
    if ".py" in str(table.get("kind")):
        return load_model_class(str(table["kind"]), reader)
    return _kind("model", table, kinds.MODELS)


@dataclasses.dataclass
class Builder:
    """A parameter that is varied and not given is left as None."""

    reader: Reader
    varied: Collection[str]

    def model(self, table: object, mixing: object, interventions: Sequence[object]) -> Model:
        if isinstance(table, Model):
            if mixing is not None or interventions:
                raise InputError(
                    "model: it is whole already. Leave out the mixing and the interventions."
                )
            return table
        kind = model_class(table, self.reader)
        keys = _as_table("model", table)
        table = {key: value for key, value in keys.items() if key not in ("kind", *LABELS)}
        # The model's own tables are read first, so that they set the order of the groups.
        values = self._fields("model", kind, table, "", {})
        if issubclass(kind, Epidemic) and kind.takes_r0 and "r0" in (*table, *self.varied):
            # It also takes the place of a default in a user's class.
            values = dict.fromkeys(kind.transmission_rules()) | values
        if "mixing" in {field.name for field in dataclasses.fields(kind)}:
            if mixing is None and "affinity" not in self.varied:
                raise InputError(
                    'mixing: missing. Add a [mixing] table, such as kind = "proportionate".'
                )
            given = {} if mixing is None else mixing
            values["mixing"] = self.mixing(given, "", two_sex=kind.two_sex)
        elif mixing is not None:
            raise InputError("mixing: not wanted. This model has none: delete it.")
        model = kind(**values)
        changes = [
            self.intervention(each, model, number) for number, each in enumerate(interventions)
        ]
        return kind(**values, interventions=changes) if changes else model

    def mixing(self, table: object, prefix: str, *, two_sex: bool) -> Module:
        check_nesting(prefix.count("parts."))
        if isinstance(table, Module):
            return table
        table = {"kind": "general"} | _as_table("mixing", table)
        lenders = {
            name: kind
            for name, kind in kinds.MIXINGS.items()
            if issubclass(kind, AffinityMixing) and not issubclass(kind, Observed)
        }
        known = lenders | kinds.TWO_SEX_MIXINGS if two_sex else kinds.MIXINGS
        if str(table["kind"]) in (kinds.MIXINGS | kinds.TWO_SEX_MIXINGS).keys() - known.keys():
            sexes = (
                "one sex, and this model has two"
                if two_sex
                else "two sexes, and this model has one"
            )
            raise InputError(f"mixing: {table['kind']} mixing is for {sexes}. {suggest('', known)}")
        kind = _kind("mixing", table, known)
        if "parts" in table:
            if not isinstance(table["parts"], list | tuple):
                raise InputError(
                    'parts: give a list of mixings, as in [{ kind = "proportionate" }, ...].'
                )
            table["parts"] = [
                self.mixing(part, f"{prefix}parts.{i}.", two_sex=two_sex)
                for i, part in enumerate(table["parts"])
            ]
        if two_sex and issubclass(kind, AffinityMixing):
            return SameGroups(kind(**self._fields("mixing", kind, table, prefix, SameGroups.AXES)))
        return kind(**self._fields("mixing", kind, table, prefix, {}))

    def intervention(self, given: object, model: Model, number: int) -> Change:
        if isinstance(given, Change):
            return given
        table = _as_table("interventions", given)
        for way in table.keys() & {"set", "scale"}:
            table[way] = flattened(_as_table(way, table[way]))
        if table.keys() & {"series", "times"}:
            return read_series(table, self.reader)
        for way in table.keys() & {"set", "scale"}:
            table[way] = {
                name: self.reader.value(name, value, find(model, name).rule)
                for name, value in table[way].items()
            }
        prefix = f"interventions.{number}."
        for name in self.varied:
            way, _, changed = name.removeprefix(prefix).partition(".")
            if name.startswith(prefix) and way in ("set", "scale"):
                table.setdefault(way, {}).setdefault(changed, None)
        if f"{prefix}until" in self.varied:
            # A stand-in, which tells the intervention that it ends.
            table.setdefault("until", np.finfo(np.float32).max)
        return Intervention(**self._fields("interventions", Intervention, table, prefix, {}))

    def _fields(
        self, name: str, kind: type[Module], table: Tables, prefix: str, axes: Mapping[str, str]
    ) -> dict[str, Any]:
        """The arguments of a model or of one of its parts."""
        fields = {
            field.name: field
            for field in dataclasses.fields(kind)
            if field.name not in ("mixing", "interventions")
        }
        for key in table:
            if key not in fields:
                choices = [*fields, *LABELS] if name == "model" else list(fields)
                remedy = suggest(key, choices) if choices else "This kind takes none."
                raise InputError(f"{key}: unknown key in [{name}]. {remedy}")
        values = {}
        for key, field in fields.items():
            rule = field.metadata.get("rule")
            if key in table:
                values[key] = (
                    self.value(key, table[key], rule.renamed(axes)) if rule else table[key]
                )
            elif field.default is field.default_factory is dataclasses.MISSING:
                self._check_varied(name, prefix + key, [prefix + other for other in fields])
                values[key] = None
        return values

    def value(self, key: str, value: object, rule: Rule) -> object:
        if key in ("activity", "age") and isinstance(value, Mapping) and "kind" in value:
            table = dict(value)
            kind = _kind(key, table, kinds.DISTRIBUTIONS)
            return kind(**self._fields(key, kind, table, f"{key}.", {}))
        return value if isinstance(value, eqx.Module) else self.reader.value(key, value, rule)

    def _check_varied(self, table: str, key: str, known: Collection[str]) -> None:
        if key not in self.varied and f"{table}.{key}" not in self.varied:
            for other in self.varied:
                if other not in known and suggest(other, known) == suggest(key, known):
                    raise InputError(f"{other}: unknown key in [vary]. Did you mean {key!r}?")
            raise InputError(
                f"{key}: missing from [{table}]. Give its value, or a range in [vary]."
            )


def _as_table(name: str, table: object) -> dict[str, Any]:
    if not isinstance(table, Mapping):
        raise InputError(f"{name}: got {table!r}. Give a table of keys and values.")
    return dict(table)


def _kind(name: str, table: dict[str, Any], known: Tables) -> Any:
    if "kind" not in table:
        for key in table:
            if "'kind'" in suggest(key, ["kind"]):
                raise InputError(f"{key}: unknown key in [{name}]. Did you mean 'kind'?")
        raise InputError(f"{name}: it has no kind. {suggest('', known)}")
    kind = str(table.pop("kind"))
    if kind not in known:
        own = ' For a model of your own, write kind = "FILE.py:CLASS".' if name == "model" else ""
        raise InputError(f"{name}: unknown kind {kind!r}. {suggest(kind, known)}{own}")
    return known[kind]
