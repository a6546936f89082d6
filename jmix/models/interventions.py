"""Changes to a model's parameters at given times."""

import itertools
from collections.abc import Iterator, Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jmix.arrays import Scalar, Time, is_concrete
from jmix.errors import InputError
from jmix.parameters import (
    NUMBER,
    Declared,
    Module,
    Path,
    Rule,
    as_numbers,
    find,
    parameter,
    replace,
)

Changes = dict[str, Float[Array, "..."]]


def _changes(given: Mapping[str, Any]) -> Changes:
    return {name: as_numbers(value) for name, value in given.items()}


class Intervention(Module):
    """From `time` on, `set` parameters to new values, or `scale` them by factors.

    Both take a dict from a parameter's name, such as "transmission" or "affinity". No solver steps
    across the change. A model applies its interventions in the order of their list.
    """

    time: Scalar = parameter(NUMBER, low=0)
    set: Changes = eqx.field(default_factory=dict, converter=_changes, kw_only=True)
    scale: Changes = eqx.field(default_factory=dict, converter=_changes, kw_only=True)


def _plain(model: Any) -> Any:
    return eqx.tree_at(lambda own: own.interventions, model, ())


def declare(model: Any, path: Path) -> Iterator[Declared]:
    """The interventions' numbers, each under the rule of the parameter that it changes."""
    for number, change in enumerate(model.interventions):
        yield Declared((*path, number, "time"), Rule((NUMBER,), low=0), change.time)
        for way in ("set", "scale"):
            for name, value in getattr(change, way).items():
                rule = find(_plain(model), name).rule
                if way == "scale":
                    shapes = tuple(dict.fromkeys((NUMBER, *rule.shapes)))
                    rule = Rule(shapes, low=0, positive=rule.positive, symmetric=rule.symmetric)
                yield Declared((*path, number, way, name), rule, value)


def only_at_start(name: str) -> InputError:
    return InputError(
        f"interventions: {name} holds only at time 0. Change a rate, such as transmission, or the "
        "mixing."
    )


def check_interventions(model: Any) -> None:
    """Refuse interventions that could not do what they say."""
    for change in model.interventions:
        if not isinstance(change, Intervention) or not (change.set or change.scale):
            raise InputError("interventions: each needs a time, and something to set or to scale.")
        for name in (*change.set, *change.scale):
            if find(_plain(model), name).rule.initial:
                raise only_at_start(name)
    times = [change.time for change in model.interventions]
    if is_concrete(times) and all(jnp.shape(time) == () for time in times if time is not None):
        for early, late in itertools.pairwise(time for time in times if time is not None):
            if late < early:
                raise InputError(
                    f"interventions: time {late:g} comes after {early:g}. List them in order."
                )


def intervened(model: Any, time: Time) -> Any:
    """The model without interventions, and with the values that they have set by this time."""
    if not model.interventions:
        return model
    plain, values = _plain(model), dict[Path, Any]()
    for change in model.interventions:
        for way, changes in (("set", change.set), ("scale", change.scale)):
            for name, value in changes.items():
                found = find(plain, name)
                old = values.get(found.path, found.value)
                if old is None:
                    raise InputError(
                        f"{name}: an intervention changes it, so it needs a value from the start. "
                        "Give one."
                    )
                # A value by group spreads along the rows of a matrix.
                rank = max(old.ndim, value.ndim)
                old, new = (x.reshape(x.shape + (1,) * (rank - x.ndim)) for x in (old, value))
                values[found.path] = jnp.where(
                    time >= change.time, new if way == "set" else old * new, old
                )
    return replace(plain, values)
