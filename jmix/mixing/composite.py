"""Mixings made of other mixings."""

import abc
from collections.abc import Iterator, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jmix.arrays import ByGroup, Flag, Matrix, Rate, Time, is_concrete, slack
from jmix.errors import InputError
from jmix.mixing.axioms import Labels
from jmix.mixing.base import Mixing
from jmix.mixing.processes import AdjustingMixing
from jmix.parameters import BY_GROUP, NUMBER, parameter

MOST_DEPTH = 32
MOST_PARTS = 1000


def parts_field() -> Any:
    """A field that holds mixings, which a spec gives as a list of tables."""
    return eqx.field(converter=tuple, metadata={"parts": True})


def portions(key: str, given: Float[Array, "... given"], count: int) -> Float[Array, "... part"]:
    """Fractions for `count` parts. If the last is left out it takes the rest."""
    if given.shape[-1] == count - 1:
        return jnp.concatenate([given, 1 - jnp.sum(given, axis=-1, keepdims=True)], axis=-1)
    if given.shape[-1] != count:
        raise InputError(
            f"{key}: got {given.shape[-1]} for {count} parts. Give one for each, or for all but "
            "the last."
        )
    return given


def are_portions(values: Float[Array, "... part"]) -> Flag:
    return jnp.all(values >= -slack(values)) & jnp.all(
        jnp.abs(jnp.sum(values, axis=-1) - 1) <= slack(values)
    )


def explain_portions(key: str, values: Float[Array, "... part"]) -> str:
    totals = np.sum(np.maximum(values, 0), axis=-1)
    worst = np.unravel_index(np.abs(totals - 1).argmax(), totals.shape)
    return (
        f"{key}: {f'those of group {worst[0]}' if worst else 'they'} sum to {totals[worst]:.9g}, "
        "not 1. "
        "Rescale them, or leave out the last, which then takes the rest."
    )


def check_nesting(depth: int, count: int = 1) -> None:
    """Refuse mixings that lie so deep within each other, or that have so many parts in all."""
    if depth > MOST_DEPTH or count > MOST_PARTS:
        raise InputError(
            f"parts: mixings may be nested {MOST_DEPTH} deep, with {MOST_PARTS:,} parts in all. "
            "Write a blend of blends as one blend, whose weights are the products of theirs."
        )


def check_parts(key: str, given: Any, rank: int, parts: Sequence[Any], kind: type) -> None:
    """Refuse parts of the wrong kind, and readable fractions that do not sum to 1."""
    if not parts or not all(isinstance(part, kind) for part in parts):
        raise InputError(
            "parts: give a list of one or more mixings, all for the same number of sexes."
        )
    level, depth, count = list(parts), 0, 0
    while level:
        depth, count = depth + 1, count + len(level)
        check_nesting(depth, count)
        level = [inner for part in level for inner in getattr(part, "parts", ())]
    if given is not None and is_concrete(given):
        values: Any = np.asarray(given)
        values = values.reshape(*values.shape, 1) if values.ndim < rank else values
        totals = values.sum(axis=-1)
        whole = values.shape[-1] == len(parts)
        portions(key, values, len(parts))
        if np.any((np.abs(totals - 1) if whole else totals - 1) > 1e-9 + slack(values)):
            raise InputError(explain_portions(key, values))


def _formed(part: Mixing, supply: ByGroup, time: Time) -> Matrix:
    """A part's partnerships with each group, for each one that is offered."""
    # Asking a composite for p and for what it realises would triple the work at each level.
    if isinstance(part, _Composite):
        return part.formed(supply, time)
    return jnp.reshape(part.realised(supply, time), (-1, 1)) * part.formula(supply, time)


class _Composite(AdjustingMixing):
    parts: tuple[Mixing, ...] = parts_field()

    @abc.abstractmethod
    def _portions(self) -> tuple[str, Float[Array, "*group part"]]:
        """The key that holds the parts' fractions, and the fractions."""

    def _each(self, supply: ByGroup) -> Iterator[tuple[Mixing, Rate, ByGroup]]:
        """Each part, its fraction of the supply, and the supply that it sees."""
        for part, portion in zip(self.parts, self._portions()[1].T, strict=True):
            # A common factor changes no mixing, and at 0 it would lose the gradient.
            yield part, portion, supply * portion if portion.ndim else supply

    def formed(self, supply: ByGroup, time: Time) -> Matrix:
        terms = [
            jnp.reshape(portion, (-1, 1)) * _formed(part, own, time)
            for part, portion, own in self._each(supply)
        ]
        return sum(terms[1:], terms[0])

    def is_valid(self, supply: ByGroup, time: Time = 0.0) -> Flag:
        valid = [part.is_valid(own, time) for part, _, own in self._each(supply)]
        return are_portions(self._portions()[1]) & jnp.all(jnp.stack(valid))

    def explain(self, supply: ByGroup, time: Time = 0.0, groups: Labels = None) -> str:
        if are_portions(self._portions()[1]):
            for number, (part, _, own) in enumerate(self._each(supply)):
                if not part.is_valid(own, time):
                    return f"In part {number}: {part.explain(own, time, groups)}"
        return explain_portions(*self._portions())


class Structured(_Composite):
    """Group i spends `fractions[i, k]` of its supply in setting k, whose mixing is `parts[k]`.

    After Jacquez: p = sum_k f_ik p^(k)_ij. The last setting's column may be left out.
    """

    fractions: Float[Array, "group *setting"] = parameter(
        BY_GROUP, ("group", "setting"), low=0, high=1
    )

    def __check_init__(self) -> None:
        check_parts("fractions", self.fractions, 2, self.parts, Mixing)

    def _portions(self) -> tuple[str, Float[Array, "group part"]]:
        given = jnp.reshape(self.fractions, (len(self.fractions), -1))
        return "fractions", portions("fractions", given, len(self.parts))


class Blend(_Composite):
    """A convex combination of mixings. The last of the `weights` may be left out."""

    weights: Float[Array, "*part"] = parameter(NUMBER, ("part",), low=0, high=1)

    def __check_init__(self) -> None:
        check_parts("weights", self.weights, 1, self.parts, Mixing)

    def _portions(self) -> tuple[str, Float[Array, "part"]]:
        return "weights", portions("weights", jnp.atleast_1d(self.weights), len(self.parts))
