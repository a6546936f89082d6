"""Telling, without tracing it, that a program is one whose kernel was compiled before."""

import dataclasses
import enum
import functools
import hashlib
import importlib.metadata
import types
from pathlib import Path
from typing import Any

import jax


class _ForeignError(Exception):
    """Code from outside jmix, which may have changed in ways that cannot be seen from here."""


@functools.cache
def _installation() -> str:
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parents[2].rglob("*.py")):
        digest.update(path.read_bytes())
    return (
        f"{digest.hexdigest()} "
        f"{[importlib.metadata.version(name) for name in ('jax', 'diffrax', 'optax', 'llvmlite')]}"
    )


def _spell(part: Any) -> str:
    if part is None or isinstance(part, str | int | float | enum.Enum):
        return repr(part)
    if isinstance(part, jax.ShapeDtypeStruct):
        return f"{part.dtype}{part.shape}"
    if isinstance(part, dict):
        return _spell(list(part.items()))
    if isinstance(part, tuple | list):
        return f"({', '.join(map(_spell, part))})"
    kind = part if isinstance(part, types.FunctionType) else type(part)
    if not kind.__module__.startswith("jmix."):
        raise _ForeignError
    name = f"{kind.__module__}.{kind.__qualname__}"
    if isinstance(part, types.FunctionType) and not part.__closure__:
        return f"{name}@{list(part.__code__.co_positions())}"
    if dataclasses.is_dataclass(part):
        return name + _spell([getattr(part, field.name) for field in dataclasses.fields(part)])
    raise _ForeignError


def identity(*parts: Any) -> str | None:
    """Text that changes whenever the code for these parts would; None unless all are jmix's."""
    try:
        return f"{_installation()} {_spell(parts)}"
    except _ForeignError:
        return None
