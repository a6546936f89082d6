"""What a model of infection provides, beyond its vector field."""

import abc
import dataclasses
import inspect
from collections.abc import Collection
from typing import TYPE_CHECKING, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jmix.arrays import ByGroup, Matrix, Scalar, Time, is_concrete, not_negative, ratio
from jmix.errors import InputError
from jmix.mixing.base import MixingRule, check_mixing
from jmix.mixing.stratified import Stratified, TwoSexStratified
from jmix.models.base import Family, Flow, Labels, State
from jmix.models.epidemic.strata import GROUP_AXES, Strata
from jmix.models.epidemic.transmission import solve_transmission, unsolved
from jmix.numerics.linear import Square
from jmix.parameters import (
    NUMBER,
    Declared,
    Dims,
    Path,
    Rule,
    declared,
    option,
    parameter,
    replace,
    rules_of,
)
from jmix.status import Status
from jmix.tracing.digest import fresh_jit

# With one sex, rows and columns are the same groups. With two, rows are men and columns women.
Partnerships = Float[Array, "row column"]
# A field holds a NumPy array until the model is traced.
GivenNumbers = Float[Array | np.ndarray, "*#group"]

_solve_transmission = fresh_jit(solve_transmission)


class Epidemic(Flow):
    """An infection among groups that take partners through a mixing.

    A model puts two parts together: who meets whom, which is `OneSex` or `TwoSexes`, and the course
    of infection, such as `ContactModel` or `UserEquations`.

    Args:
        r0: the R0 of a wholly susceptible population at time 0, before any intervention, in place
            of transmission. That is then one number, which is solved for.
        r0_mixing: in a sweep, "member" (the default) gives each member that R0 under its own
            mixing. With "given", transmission is what gives the mixing that R0 before it is varied.
        strata: by name, the `shares` of the levels into which each splits every group, and the
            factors by which they `scale` parameters.
    """

    r0: Scalar | None = parameter(NUMBER, low=0, initial=True, default=None, kw_only=True)
    r0_mixing: str | None = option(None, "member", "given", kw_only=True)
    strata: Strata | None = eqx.field(
        default=None, kw_only=True, static=True, converter=Strata.parse
    )

    usual_outputs: ClassVar[tuple[str, ...]] = (
        "r0",
        "assortativity",
        "final_prevalence",
        "peak_prevalence",
        "peak_time",
        "prevalence",
    )

    # The fields of this class whose names a user's subclass may take for something else.
    _yielding: ClassVar[tuple[str, ...]] = ("r0", "strata")
    # Those that have been taken so.
    _redefined: ClassVar[frozenset[str]] = frozenset()
    takes_r0: ClassVar[bool] = True
    # Whether a small outbreak grows just when R0 > 1, unless the model has protection.
    r0_is_threshold: ClassVar[bool] = True

    if TYPE_CHECKING:
        # `OneSex` and `TwoSexes` each declare the field, with the type that they take.
        mixing: MixingRule

    def __init_subclass__(cls, **options: str) -> None:
        # A user's class may have a `susceptibility` or an `r0` that means something else. Whichever
        # class defines such a name last decides, and jmix then leaves that field alone.
        super().__init_subclass__(**options)
        for name in {name for base in cls.__mro__ for name in vars(base).get("_yielding", ())}:
            owner = next(base for base in cls.__mro__ if _defines(base, name))
            if name not in vars(owner).get("_yielding", ()):
                cls._redefined |= {name}
                if not any(name in inspect.get_annotations(base) for base in (cls, owner)):
                    # A method or a constant, which the inherited field would hide.
                    cls.__annotations__ = inspect.get_annotations(cls) | {name: ClassVar}
        cls.takes_r0 = "r0" not in cls._redefined

    def __check_init__(self) -> None:
        self._check_r0()
        check_mixing(self.mixing, two_sex=self.two_sex)
        if strata := self._unsplit():
            strata.check(self._parameters_without_mixing(), self.sizes().get("group", 1))

    def _given(self, name: str) -> GivenNumbers | None:
        """A field that yields, if it is given and means what it does here."""
        return None if name in self._redefined else getattr(self, name)

    def _changes(self, name: str) -> bool:
        """Whether a scenario or an intervention changes such a field."""
        changed = (name in change.set or name in change.scale for change in self.interventions)
        return name not in self._redefined and any(changed)

    @classmethod
    def transmission_rules(cls) -> dict[str, Rule]:
        """The parameters that `r0` can take the place of."""
        return {name: rule for name, rule in rules_of(cls).items() if rule.transmission}

    @classmethod
    def _neutral(cls) -> list[str]:
        return [name for name, rule in rules_of(cls).items() if rule.neutral is not None]

    def _aims_at_r0(self) -> bool:
        return self._given("r0") is not None

    def _left_out(self) -> tuple[str, ...]:
        return tuple(name for name in self.transmission_rules() if getattr(self, name) is None)

    def unknowns(self) -> tuple[str, ...]:
        return self._left_out() if self._aims_at_r0() else ()

    @property
    def keeps_given_mixing(self) -> bool:
        return self.r0_mixing == "given" and bool(self.unknowns())

    def _check_r0(self) -> None:
        if not self._aims_at_r0():
            return
        rules = self.transmission_rules()
        if not rules:
            raise InputError(
                "r0",
                f"{type(self).__name__} has no transmission to solve for. Call that field "
                "transmission, or declare it with jmix.parameter(transmission=True).",
            )
        if not self.unknowns():
            default = any(
                field.name in rules and field.default is not None
                for field in dataclasses.fields(self)
            )
            remedy = " In Python, set a default aside with None." if default else ""
            raise InputError(
                "r0",
                f"it takes the place of {' or '.join(rules)}, so they cannot all be given or "
                f"varied. Delete one.{remedy}",
            )
        for name in self.unknowns():
            if NUMBER not in rules[name].shapes:
                raise InputError(
                    "r0", f"{name} is solved for as one number. Let it have that shape."
                )

    def check_equations(self) -> None:
        self._check_r0()
        if (missing := self._left_out()) and not self._aims_at_r0():
            remedy = "its value, a range in [vary], or r0 in its place"
            raise InputError(
                missing[0],
                f"missing from [model]. Give "
                f"{remedy if self.takes_r0 else 'its value, or a range in [vary]'}.",
            )

    def r0_power(self) -> float | None:
        """k, if R0 is proportional to the k-th power of the value that the unknowns share."""
        return None

    def transmission_range(self) -> tuple[float, float]:
        """The values that the unknowns may take."""
        rules = [self.transmission_rules()[name] for name in self.unknowns()]
        return max(0.0, *(rule.low for rule in rules)), min(rule.high for rule in rules)

    def with_transmission(self, value: GivenNumbers | None = None) -> Self:
        """The model with this value for its unknowns, in place of `r0`.

        Without a value it takes a stand-in, for questions that do not depend on transmission.
        """
        if not (unknowns := self.unknowns()):
            return self
        if value is None:
            low, high = self.transmission_range()
            value = np.asarray(min(max(0.0625, low), high))
        return replace(self, {("r0",): None} | {(name,): value for name in unknowns})

    def calibrated(self) -> Self:
        """The model with the transmission that gives its `r0`, which is NaN under jit if none does.

        >>> import jmix
        >>> model = jmix.SIS(mixing=jmix.Proportionate(), population=[600, 400], activity=10,
        ...                  initial_prevalence=0.01, recovery=0.25, r0=2)
        >>> print(f"{model.calibrated().transmission:.4f}")
        0.0500
        """
        if not self.unknowns():
            return self
        solved = _solve_transmission(self)
        # An invalid mixing has a message of its own.
        if is_concrete(solved) and int(solved.status) not in (0, Status.INVALID_MIXING):
            raise self.unsolved(int(solved.status), float(solved.reached))
        return self.with_transmission(solved.transmission)

    def unsolved(self, status: int, reached: float) -> InputError:
        """The error that says why no transmission gives `r0`, from how the search for it ended."""
        assert self.r0 is not None
        if status in (Status.NEGATIVE_RATE, Status.NEGATIVE_AMOUNT):
            with jax.enable_x64(True):
                start = self.with_transmission().at(0.0)
                if error := start.refusal(0.0, start.initial_state()):
                    return error
        return unsolved(status, reached, float(self.r0), self.unknowns())

    def at(self, time: Time) -> Self:
        return Flow.at(self.calibrated(), time).with_groups_split()

    @property
    def _strata(self) -> Strata:
        return (None if "strata" in self._redefined else self.strata) or Strata()

    @property
    def strata_levels(self) -> int:
        """Into how many levels its strata split each group, or have split it."""
        return self._strata.levels

    @property
    def applied_strata(self) -> Strata:
        """Those that have split its groups, as they have in `model.at(time)`."""
        return self._strata if self._strata.applied else Strata()

    def counts_people(self, name: str) -> bool:
        """Whether an observable by group adds up over levels, as shares and activities do not."""
        return not name.endswith(("group_prevalence", "_activity"))

    def _unsplit(self) -> Strata | None:
        """Any strata that are yet to split the groups."""
        return self._strata if self._strata.crossed and not self._strata.applied else None

    def _parameters_without_mixing(self) -> list[Declared]:
        plain = replace(self, {("interventions",): ()})
        return [each for each in declared(plain) if each.path[0] != "mixing"]

    def _with_listed_groups(self) -> Self:
        """The model with a number for each group in place of any continuous trait."""
        return self

    def with_groups_split(self) -> Self:
        """The model whose groups are the levels of its strata."""
        if not (strata := self._unsplit()):
            return self
        model = self._with_listed_groups()
        stratified = TwoSexStratified if self.two_sex else Stratified
        parts: dict[Path, object] = {
            ("mixing",): stratified(self.placed_mixing(), strata.levels),
            ("strata",): dataclasses.replace(strata, applied=True),
        }
        return replace(
            model, parts | strata.split(model._parameters_without_mixing(), self.sizes())
        )

    def result_sizes(self) -> dict[str, int]:
        levels = (self._unsplit() or Strata()).levels
        return {
            dim: size * levels if dim in GROUP_AXES else size for dim, size in self.sizes().items()
        }

    def result_labels(self, given: Labels) -> Labels:
        if not (strata := self._unsplit()):
            return self.labels(given)
        numbered = {dim: tuple(map(str, range(size))) for dim, size in self.sizes().items()}
        whole = {**numbered, **self.labels(given)}
        split = {dim: strata.labels(whole[dim]) for dim in GROUP_AXES if dim in whole}
        return {**given, **split, **{f"whole_{dim}": whole[dim] for dim in split}}

    def input_dims(self, dims: Dims) -> Dims:
        names = {dim: f"whole_{dim}" for dim in GROUP_AXES} | {
            "partner_group": "partner_whole_group"
        }
        return tuple(names.get(dim, dim) for dim in dims) if self._unsplit() else dims

    @abc.abstractmethod
    def first_population(self) -> ByGroup:
        """Each group's size at time 0, as it was given."""

    @abc.abstractmethod
    def pool(self, state: State) -> ByGroup:
        """T: the people who are free to take a new partner."""

    @abc.abstractmethod
    def partnerships_at(self, time: Time, state: State) -> Partnerships:
        """The partnerships that form between each two groups per unit time."""

    @abc.abstractmethod
    def realised_supply(self, time: Time, state: State) -> ByGroup:
        """The partnerships that each group forms per unit time."""

    @abc.abstractmethod
    def partners(self, time: Time, state: State) -> Matrix:
        """c_i p_ij: new partners from group j, per person of group i and unit time."""

    def placed_mixing(self) -> MixingRule:
        """The mixing, with any of the groups' traits that it asks for filled in."""
        return self.mixing

    @abc.abstractmethod
    def incidence(self, time: Time, state: State) -> ByGroup:
        """New infections per unit time."""

    @abc.abstractmethod
    def infected(self, state: State) -> ByGroup:
        """The number of infected people."""

    @abc.abstractmethod
    def people(self, state: State) -> ByGroup:
        """The number of people, in any compartment."""

    @abc.abstractmethod
    def disease_free_state(self) -> State:
        """The state at which the population rests without infection; NaN if it has none."""

    @abc.abstractmethod
    def widespread_state(self) -> State:
        """The people of time 0 with much infection in every group, to seek an endemic state."""

    @abc.abstractmethod
    def infection_jacobian(self, rest: State) -> Square:
        """How the infected compartments change with each other, at the disease-free state."""

    @abc.abstractmethod
    def next_generation(self, rest: State) -> Square:
        """A non-negative matrix over kinds of new case, whose spectral radius is R0."""

    @abc.abstractmethod
    def effective_next_generation(self, time: Time, state: State) -> Square:
        """The same if all stayed as it is now, with only those who are susceptible to infect."""

    def wholly_susceptible(self) -> Self:
        """The model without what R0 leaves out: immunity, susceptibility and imported cases."""
        names = (name for name in self._neutral() if getattr(self, name) is not None)
        return replace(self, {(name,): None for name in names})

    def with_lasting_immunity(self, rest: State) -> State:
        """The disease-free state with those of the immune of time 0 who are never replaced."""
        return rest

    def cases_by_group(self, values: Float[Array, "case"]) -> ByGroup:
        """Sum a value for each kind of new case within each group."""
        return values.reshape(-1, self.sizes()["group"]).sum(axis=0)

    def prevalence(self, state: State) -> Scalar:
        """The infected fraction of the whole population."""
        return ratio(self.infected(state).sum(), self.people(state).sum())

    def output_families(self, observables: Collection[str]) -> set[Family]:
        return super().output_families(observables) | {Family.EPIDEMIC}

    def observables(self, time: Time, state: State) -> State:
        # A compartment that has died out can end a little below 0, within the solver's tolerance.
        people = state.keys() - set(self.counter_names())
        counts = {name: not_negative(x) if name in people else x for name, x in state.items()}
        incidence = not_negative(self.incidence(time, state))
        return {
            "infected": self.infected(counts),
            **counts,
            "prevalence": self.prevalence(counts),
            "group_prevalence": ratio(self.infected(counts), self.people(counts)),
            "incidence": incidence,
        }

    def fault_without_infection(self, rest: State) -> Int[Array, ""]:
        """As `fault_at_rest`, for the disease-free state."""
        return self.fault_at_rest(rest)

    def fault_at_rest(self, state: State) -> Int[Array, ""]:
        """As `fault`, for a resting state that may not have been found."""
        return jnp.where(is_finite(state), self.fault(0.0, state), Status.UNDEFINED_OUTPUT.value)


def _defines(kind: type, name: str) -> bool:
    return name in vars(kind) or name in inspect.get_annotations(kind)


def is_finite(state: State) -> Array:
    return jnp.all(jnp.stack([jnp.all(jnp.isfinite(count)) for count in jax.tree.leaves(state)]))
