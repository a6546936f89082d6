"""The named outputs of a model: what each means, what it needs, and how it is computed."""

import enum
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from jmix.analysis.perron import leading_eigenvalue
from jmix.arrays import ByGroup, Matrix, Scalar, fractions, not_negative, ratio
from jmix.errors import InputError, suggest
from jmix.mixing.functions import affinity_from_mixing
from jmix.mixing.measures import assortativity
from jmix.mixing.representation import AffinityMixing
from jmix.models.base import Model, State
from jmix.parameters import BY_GROUP, BY_PAIR, NUMBER, Dims
from jmix.solve.problem import Peak


class Needs(enum.Enum):
    """What must be known to compute an output."""

    START = enum.auto()
    DISEASE_FREE = enum.auto()
    END = enum.auto()
    PEAK = enum.auto()
    INFECTIONS = enum.auto()
    TIMES = enum.auto()

    @property
    def trajectory(self) -> bool:
        return self not in (Needs.START, Needs.DISEASE_FREE)


class Moment(NamedTuple):
    """A model at one time, with what has been gathered on the way there."""

    model: Model
    time: Scalar
    state: State
    infections: ByGroup | None = None
    peak: Peak | None = None

    def observe(self, name: str) -> Array:
        return self.model.observables(self.time, self.state)[name]


class Output(NamedTuple):
    meaning: str
    needs: Needs
    dims: Dims
    compute: Callable[[Any], Array]


def _infections(at: Any) -> ByGroup:
    return not_negative(at.infections)


def _first_people(at: Moment) -> ByGroup:
    return at.model.people(at.model.initial_state())


def _affinity(at: Moment) -> Matrix:
    mixing, supply = getattr(at.model, "mixing", None), at.observe("supply")
    if isinstance(mixing, AffinityMixing):
        return mixing.affinity_at(fractions(supply), at.time)
    return affinity_from_mixing(at.observe("mixing"), supply)


_OF_ANY_MODEL = {
    "r0": Output(
        "basic reproduction number",
        Needs.DISEASE_FREE,
        NUMBER,
        lambda at: leading_eigenvalue(at.model.next_generation()),
    ),
    "peak_prevalence": Output(
        "highest infected fraction of the population",
        Needs.PEAK,
        NUMBER,
        lambda at: not_negative(at.peak.value),
    ),
    "peak_time": Output(
        "time of the highest prevalence", Needs.PEAK, NUMBER, lambda at: at.peak.time
    ),
    "cumulative_incidence": Output(
        "new infections since time 0", Needs.INFECTIONS, BY_GROUP, _infections
    ),
    "attack_rate": Output(
        "new infections per person present at time 0",
        Needs.INFECTIONS,
        BY_GROUP,
        lambda at: ratio(_infections(at), _first_people(at)),
    ),
    "overall_attack_rate": Output(
        "new infections per person present at time 0, in all groups",
        Needs.INFECTIONS,
        NUMBER,
        lambda at: ratio(jnp.sum(_infections(at)), jnp.sum(_first_people(at))),
    ),
}

_OF_ONE_SEX_MIXING = {
    "assortativity": Output(
        "Newman's assortativity r at time 0",
        Needs.START,
        NUMBER,
        lambda at: assortativity(at.observe("mixing"), at.observe("supply")),
    ),
    "initial_mixing": Output("p at time 0", Needs.START, BY_PAIR, lambda at: at.observe("mixing")),
    "initial_affinity": Output("phi at time 0", Needs.START, BY_PAIR, _affinity),
}

_USUAL = ("r0", "assortativity", "final_prevalence", "peak_prevalence", "peak_time", "prevalence")


def catalogue(model: Model) -> dict[str, Output]:
    """Every output that this model offers."""
    seen = eqx.filter_eval_shape(lambda m: m.observables(jnp.zeros(()), m.initial_state()), model)
    outputs = dict(_OF_ANY_MODEL)
    if "mixing" in seen:
        outputs |= _OF_ONE_SEX_MIXING
    for name, shape in seen.items():
        dims = model.observable_dims.get(name, BY_PAIR[: shape.ndim])
        meaning = name.replace("_", " ")

        def observe(at: Moment, name: str = name) -> Array:
            return at.observe(name)

        outputs[f"final_{name}"] = Output(f"{meaning} at the end", Needs.END, dims, observe)
        outputs[name] = Output(meaning, Needs.TIMES, ("time", *dims), observe)
    return outputs


def choose_outputs(
    model: Model, names: Iterable[str] | None, *, has_end: bool, has_times: bool
) -> dict[str, Output]:
    """The outputs with these names, or the usual ones that can be had."""
    known = catalogue(model)

    def lacks(needs: Needs) -> str | None:
        if needs.trajectory and not has_end:
            return (
                "until: {!r} needs a trajectory. Give the time at which it ends, as in until = 50."
            )
        if needs is Needs.TIMES and not has_times:
            return "times: {!r} is saved at chosen times. Give them as a list, or their number, as in times = 101."
        return None

    if names is None:
        names = [name for name in _USUAL if name in known and not lacks(known[name].needs)]
    chosen = {}
    for name in [names] if isinstance(names, str) else names:
        if name not in known:
            raise InputError(f"outputs: this model has no output {name!r}. {suggest(name, known)}")
        if message := lacks(known[name].needs):
            raise InputError(message.format(name))
        chosen[name] = known[name]
    if not chosen:
        raise InputError('outputs: nothing to record. Name at least one, as in outputs = ["r0"].')
    return chosen
