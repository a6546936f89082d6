"""What every model provides. It is written once and for one member; all else derives from it."""

import abc
import enum
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Int, Real

from jmix.arrays import Flag, Time
from jmix.errors import InputError
from jmix.models import schedule
from jmix.models.interventions import Change, Override, check_changes
from jmix.models.triggers import Trigger
from jmix.parameters import Declared, Dims, Module, Parameters, Path, check_options, lookup, replace

# The number of people in each compartment, by name.
State = dict[str, Real[Array, "..."]]
# The names along each dimension that has them.
Labels = Mapping[str, Sequence[str]]


class Family(enum.Enum):
    """A set of outputs that a model may offer. outputs/catalogue.py lists what each holds."""

    # Thresholds, peaks and attack rates.
    EPIDEMIC = enum.auto()
    # Measures of a one-sex p: in any model, for two groups, and where groups have an activity.
    ONE_SEX = enum.auto()
    TWO_GROUPS = enum.auto()
    ACTIVITY = enum.auto()
    # The closed form of the threshold for two groups.
    TWO_GROUP_THRESHOLD = enum.auto()
    # Measures of a two-sex p: in any epidemic, and where the sexes have as many groups.
    TWO_SEXES = enum.auto()
    MATCHED_SEXES = enum.auto()


def _declare(model: "Model", path: Path) -> Iterator[Declared]:
    if model.interventions:
        known = Parameters(model.without_changes())
        for number, change in enumerate(model.interventions):
            yield from change.declared(known, (*path, number))


class Model(Module):
    """Parameters, a state at time 0, and what can be recorded of it."""

    interventions: tuple[Change, ...] = eqx.field(
        default=(), kw_only=True, converter=tuple, metadata={"declare": _declare}
    )

    # What is recorded when nothing is asked for, as far as the model and the spec allow.
    usual_outputs: ClassVar[tuple[str, ...]] = ()
    # The axes of observables, where their lengths do not tell.
    dims: ClassVar[Mapping[str, Dims]] = {}

    differentiable: ClassVar[bool] = True
    # Whether it has men and women, so that any mixing must be a two-sex one.
    two_sex: ClassVar[bool] = False

    def __check_init__(self) -> None:
        check_options(self)
        self.check_interventions()

    def check_interventions(self) -> None:
        """Refuse interventions that could not do what they say."""
        if not all(isinstance(change, Change) for change in self.interventions):
            raise InputError(
                "interventions", "give a list of jmix.Intervention, Series or Trigger."
            )
        if self.interventions:
            check_changes(self.interventions, Parameters(self.without_changes()), self.sizes())

    @abc.abstractmethod
    def initial_state(self) -> State:
        """The state at time 0."""

    def sizes(self) -> dict[str, int]:
        """The length of each dimension, such as the number of groups."""
        return {}

    def labels(self, given: Labels) -> Labels:
        """The given names of groups, and any that follow from them."""
        return given

    def result_sizes(self) -> dict[str, int]:
        """The lengths of the dimensions of its outputs, in which strata split the groups."""
        return self.sizes()

    def result_labels(self, given: Labels) -> Labels:
        """The names along those."""
        return self.labels(given)

    def input_dims(self, dims: Dims) -> Dims:
        """What a result calls the dimensions of a parameter."""
        return dims

    def observables(self, time: Time, state: State) -> State:
        """What can be recorded: `name` along the way, and `final_name` at the end."""
        return state

    def properties(self) -> State:
        """Outputs that follow from the parameters alone."""
        return {}

    def output_families(self, observables: Collection[str]) -> set[Family]:
        """The outputs that it offers beyond its properties and these observables."""
        families = {Family.ACTIVITY} if "realised_activity" in observables else set()
        if "mixing" in observables:
            families.add(Family.ONE_SEX)
            if self.result_sizes().get("group") == 2:
                families.add(Family.TWO_GROUPS)
        return families

    def growing_names(self) -> tuple[str, ...]:
        """The entries of the state that grow or die out together, which saves the solver steps."""
        return ()

    def sink_names(self) -> tuple[str, ...]:
        """The entries of the state that cannot go wrong, and so need be solved only if read."""
        return ()

    def counter_names(self) -> tuple[str, ...]:
        """The entries of the state that are running totals, and not people."""
        return ()

    def unresting_names(self) -> tuple[str, ...]:
        """The entries of the state that never come to rest."""
        return self.counter_names()

    def given_names(self) -> dict[str, str]:
        """The names that a spec has chosen for its parts, each with its key."""
        return {}

    def fault(self, time: Time, state: State) -> Int[Array, ""]:
        """0, or the Status of a state from which the model cannot go on."""
        return jnp.zeros((), int)

    def mixes_smoothly(self, state: State) -> Flag:
        """Whether the mixing has derivatives with respect to its own parameters in this state."""
        return jnp.array(True)

    def explain(self, time: Time, state: State, labels: Labels) -> str:
        """The cause of a fault, and the way out."""
        return "The model cannot go on from this state."

    def refusal(self, time: Time, state: State) -> InputError | None:
        """The same as an error, if the cause is one of the model's own keys."""
        return None

    def check_equations(self) -> None:
        """Refuse a model whose parts do not fit together, once every parameter has a value."""

    def unknowns(self) -> tuple[str, ...]:
        """The parameters that were left out, to be solved for so that R0 is as given."""
        return ()

    @property
    def keeps_given_mixing(self) -> bool:
        """Whether the unknowns are solved for under the mixing as given, however it is varied."""
        return False

    def calibrated(self) -> Self:
        """The model with its unknowns solved for."""
        return self

    def with_transmission(self) -> Self:
        """The model with a stand-in for its unknowns, for questions that do not depend on them."""
        return self

    def check_r0_means_something(self) -> None:
        """Warn if R0 says little about the epidemic that starts at time 0."""

    def at(self, time: Time) -> Self:
        """The model with the parameters that its interventions have set by this time."""
        if not self.interventions:
            return self
        plain = self.without_changes()
        return replace(plain, schedule.values_at(time, self.interventions, Parameters(plain)))

    def without_changes(self) -> Self:
        """The model without its interventions, but with any mixing that a scenario puts in."""
        parts: dict[Path, object] = {("interventions",): ()}
        for change in self.interventions:
            if isinstance(change, Override) and change.mixing is not None:
                parts["mixing",] = change.mixing_after(lookup(self, ("mixing",)))
        return replace(self, parts)

    def prepared(
        self, until: float, varied: Collection[Path] = (), moved: Collection[Path] = ()
    ) -> Self:
        """The same model up to `until`, with its interventions in the form that compiles quickest.

        The numbers that are `varied` between members, or `moved` for gradients, keep their paths.
        """
        changes = schedule.prepared(self.interventions, until, varied, moved)
        return replace(self, {("interventions",): changes} if changes else {})

    def on_solution(self) -> Self:
        """A model that is quicker, and the same in every state that is reached from time 0."""
        return self


class Flow(Model):
    """A model in continuous time."""

    @abc.abstractmethod
    def vector_field(self, time: Time, state: State) -> State:
        """The state's rate of change."""


class Stepwise(Model):
    """A model that moves in whole steps, such as generations."""

    def check_interventions(self) -> None:
        super().check_interventions()
        if any(isinstance(change, Trigger) for change in self.interventions):
            raise InputError("when", "this model moves in whole steps. Give a time in its place.")

    @abc.abstractmethod
    def advance(self, time: Time, state: State) -> State:
        """The state at time + 1."""
