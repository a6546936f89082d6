"""The tables of a spec, and errors that point at the offending line."""

import os
import re
import tomllib
import typing
import unicodedata
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal

import pydantic
from pydantic_core import ErrorDetails

from jmix.design.schema import DesignSpec, Number, RangeSpec, SensitivitySpec, SpecTable
from jmix.errors import InputError, suggest
from jmix.tables.cells import decode, read_bytes

# Tables as TOML or a user's dict gives them, before their values are checked.
Tables = Mapping[str, Any]
# Characters that look like a space, a quotation mark or a minus sign, or like nothing.
_LOOKALIKE = re.compile(r"[^\S \t]|[\u200b-\u200d\u2060\u2018\u2019\u201c\u201d\u2212]")


class SolveSpec(SpecTable):
    until: Number | None = None
    rtol: Number | None = None
    atol: Number | None = None
    max_step: Number | None = None
    max_steps: Annotated[int, pydantic.Field(ge=1, le=10**9)] = 100_000
    stiff: pydantic.StrictBool | None = None
    backend: Literal["auto", "fused", "diffrax"] = "auto"
    precision: Literal["float64", "float32"] = "float64"


class RecordSpec(SpecTable):
    outputs: list[str] | None = None
    times: Any = None
    gradients: list[str] = pydantic.Field(default_factory=list)
    elasticities: list[str] = pydantic.Field(default_factory=list)
    with_respect_to: list[str] | None = None
    critical: dict[str, tuple[Number, Number]] = pydantic.Field(default_factory=dict)


class Spec(SpecTable):
    """A spec as written. The model and mixing are checked against their own parameters later."""

    model: Any
    mixing: Any = None
    interventions: list[Any] = pydantic.Field(default_factory=list)
    vary: dict[str, RangeSpec] = pydantic.Field(default_factory=dict)
    design: DesignSpec = DesignSpec()
    solve: SolveSpec = SolveSpec()
    record: RecordSpec = RecordSpec()
    sensitivity: SensitivitySpec | None = None


def parse(tables: Tables) -> Spec:
    """A spec from its tables."""
    try:
        return Spec.model_validate(dict(tables))
    except pydantic.ValidationError as failure:
        # A misspelt key also shows as a missing one, and is the more useful of the two.
        error = min(failure.errors(), key=lambda error: error["type"] != "extra_forbidden")
        raise InputError(_explain(error)) from None


def _explain(error: ErrorDetails) -> str:
    path = [str(step) for step in error["loc"] if not isinstance(step, int)]
    key, table = path[-1], _table_at(path[:-1])
    if error["type"] == "extra_forbidden":
        homes = [name for name in Spec.model_fields if key in _table_at([name]).model_fields]
        if homes and _table_at(homes[:1]) is not Spec:
            return f"{key}: misplaced. Move it to [{homes[0]}]."
        place = f"key in [{path[0]}]" if path[:-1] else "table"
        return f"{key}: unknown {place}. {suggest(key, table.model_fields)}"
    if key in ("uniform", "log_uniform"):
        return f"{path[1]}: {key} needs two finite numbers. Write {{ {key} = [low, high] }}."
    if path[:2] == ["record", "critical"]:
        return "critical: give each parameter the range to search, as in { transmission = [0, 2] }."
    if key == "interventions":
        return "interventions: give each one a table of its own, headed [[interventions]]."
    if error["type"] == "missing":
        return f"{key}: missing. Add a [{key}] table."
    if path[0] == "vary" and len(path) == 2:
        return (
            f"{key}: not a range. Write {{ uniform = [low, high] }}, "
            '{ log_uniform = [low, high] }, { values = [...] } or { draws = "valid" }.'
        )
    if error["type"] == "literal_error":
        choices = re.findall(r"'(\w+)'", error["msg"])
        return f"{key}: unknown choice {error['input']!r}. {suggest(str(error['input']), choices)}"
    wanted = "a table" if error["type"] in ("model_type", "dict_type") else error["msg"]
    wanted = re.sub(r"^Input should be |, (unable|got) .*", "", wanted).replace("valid ", "")
    return f"{key}: got {error['input']!r}. It must be {wanted.replace('a integer', 'an integer')}."


def _table_at(path: list[str]) -> type[SpecTable]:
    if path[:1] == ["vary"] and len(path) > 1:
        return RangeSpec
    annotation = Spec.model_fields[path[0]].annotation if path else None
    kinds = (annotation, *typing.get_args(annotation))
    tables = (
        k for k in kinds if isinstance(k, type) and issubclass(k, SpecTable) and k is not RangeSpec
    )
    return next(tables, Spec)


def read_spec(path: str | os.PathLike[str]) -> tuple[Tables, str]:
    """A TOML file's tables, and its text."""
    text = decode(read_bytes(Path(path)), str(path)).replace("\r\n", "\n").replace("\r", "\n")
    try:
        return tomllib.loads(text), text
    except RecursionError:
        raise InputError(
            f"{path}: its tables are nested too deeply. Write a blend of blends as one blend."
        ) from None
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path}: {_explain_syntax(str(error), text)}") from None


def _explain_syntax(error: str, text: str) -> str:
    message = f"not valid TOML: {error}."
    if not (found := re.search(r"line (\d+)", error)):
        return message
    line = text.split("\n")[int(found[1]) - 1]
    if odd := _LOOKALIKE.search(line.split("#")[0]):
        name = unicodedata.name(odd[0], "control character").lower()
        message = (
            f"line {found[1]}, column {odd.start() + 1} has a {name}, as text copied from a web "
            "page or a word processor does. Type that character again."
        )
    elif "Invalid value" in error:
        message += " Text needs quotes, and a number such as .5 its leading 0."
    return f"{message} Correct this line:\n    {line.strip()[:100]}"


def locate(error: InputError, path: str | os.PathLike[str], text: str) -> InputError:
    """The error with the file's name, and the line that sets its key if just one does."""
    key = re.escape(str(error).split(": ")[0].split(".")[-1])
    sets = re.compile(rf"^\s*(\[+\s*{key}\s*\]|[^#]*(?<![\w.])[\"']?{key}[\"']?\s*=)")
    lines = [(n, line) for n, line in enumerate(text.splitlines(), 1) if sets.match(line)]
    if len(lines) != 1:
        return InputError(f"{path}: {error}")
    ((number, line),) = lines
    return InputError(f"{path}, line {number}: {error}\n    {line.strip()[:100]}")
