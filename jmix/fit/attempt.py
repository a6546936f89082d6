"""The best fit of one family, and what follows from it: phi, its freedom, and the bootstrap."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jmix.errors import InputError, warn
from jmix.fit import freedom
from jmix.fit.batch import refit, run_searches
from jmix.fit.setup import Plan
from jmix.fit.spaces import general_mixing
from jmix.fit.survey import Survey, Table, divide
from jmix.mixing.representation import AffinityMixing
from jmix.mixing.two_sex import TwoSexMixing
from jmix.solve.problem import Results


@dataclasses.dataclass
class Attempt:
    """The best fit of one family."""

    name: str
    plan: Plan
    surveys: Sequence[Survey]
    links: Table | None
    convention: str
    found: dict[str, Any]

    @classmethod
    def make(
        cls, name: str, plan: Plan, surveys: Sequence[Survey], links: Table | None, convention: str
    ) -> "Attempt":
        results = run_searches(plan.search, {("start",): plan.starts})
        best = np.argmin(results["loss"] - 1e-6 * results["converged"])
        if not np.isfinite(results["loss"][best]):
            raise InputError(
                f"family: {name} gives no valid mixing that allows these contacts where it "
                "starts. Start it elsewhere, or widen its limits."
            )
        return cls(
            name,
            plan,
            surveys,
            links,
            convention,
            {key: values[best] for key, values in results.items()},
        )

    def __post_init__(self) -> None:
        search = self.plan.search
        self.mixing, self.observed = jax.tree.map(
            np.asarray, eqx.filter_jit(search.unpack)(self.found["free"])
        )
        self.two_sex = isinstance(self.mixing, TwoSexMixing)
        self.family_mixing = None if self.plan.is_free else self.mixing
        is_family = self.plan.parameters is not None
        has_own = is_family and isinstance(self.mixing, AffinityMixing | TwoSexMixing)
        self.by_convention = not (self.plan.direct or has_own)
        active = np.outer(
            *(self.found[side].any(axis=0) for side in ("row_supply", "column_supply"))
        )
        self.allowed = active * (1.0 if self.links is None else self.links)
        self.affinity = self.affinities({name: value[None] for name, value in self.found.items()})[
            0
        ]
        self.expected, deviance = map(
            np.asarray,
            eqx.filter_jit(lambda own, p: (own.expected(p), own.deviance(p)))(
                self.observed, self.found["mixing"]
            ),
        )
        self.deviance = max(float(deviance), 0.0)
        self.parameters, self.degrees_of_freedom = self._count()

    def affinities(self, results: Results) -> freedom.Stack:
        """phi for each of several fits, at the first survey's shares."""
        rows, columns = (results[side][:, 0] for side in ("row_supply", "column_supply"))
        if self.by_convention:
            weights = freedom.preference(results["mixing"][:, 0], columns, two_sex=self.two_sex)
            return freedom.by_convention(weights, self.allowed, self.convention)

        def own(free: Any, rows: Any, columns: Any) -> Any:
            mixing = self.plan.search.space.at(free)
            if self.plan.direct:
                return mixing.affinity * self.allowed
            return mixing.affinity_at(*[rows / rows.sum()] * self.two_sex, columns / columns.sum())

        return np.asarray(jax.jit(jax.vmap(own))(results["free"], rows, columns))

    def _general(self, affinity: Any) -> Any:
        return general_mixing(affinity, self.links, two_sex=self.two_sex)

    def _count(self) -> tuple[int, int]:
        """The parameters that the data can tell apart, and the degrees of freedom left."""
        known = (np.asarray(self.observed.counts) >= 0) & (self.allowed > 0)
        rows = int(known.any(axis=2).sum())
        cells = (
            known.any(axis=0) if self.two_sex else np.triu(known.any(axis=0) | known.any(axis=0).T)
        )
        count = self.plan.parameters
        self.directions = np.zeros((0, *self.affinity.shape))
        if count is None:
            scalings = int(
                self.allowed.any(axis=1).sum() + (self.allowed.any(axis=0).sum() - 1) * self.two_sex
            )
            if self.plan.is_free and len(known) > 1:
                self.directions = freedom.free_directions(
                    self._general, self.affinity, self.allowed, self.observed, two_sex=self.two_sex
                )
                scalings = len(self.directions)
            self.free_count = scalings if self.plan.is_free else 0
            count = max(int(cells.sum()) - scalings, 0)
        else:
            self.free_count = 0
        # A row's total is either given or, under the Poisson likelihood, one more parameter.
        left = int(known.sum()) - rows - count - self._columns_from_data(known)
        return count + rows * self.observed.poisson, max(left, 0)

    def _columns_from_data(self, known: np.ndarray) -> int:
        """Without the women's activities, each table's own margin gives their shares."""
        return sum(
            int(own.any(axis=0).sum()) - 1
            for own, survey in zip(known, self.surveys, strict=True)
            if survey.two_sex and survey.female_activity is None
        )

    def aic(self, dispersion: float) -> float:
        return self.deviance / dispersion + 2 * self.parameters

    @property
    def dispersion(self) -> float:
        """Pearson's statistic for each degree of freedom, and at least 1."""
        if not self.degrees_of_freedom:
            raise InputError(
                "overdispersion: this fit leaves no residuals to estimate it from. Leave it out, "
                "or fit a family."
            )
        squares = (np.asarray(self.observed.counts) - self.expected) ** 2 / np.maximum(
            self.expected, 1e-9
        )
        return max(float(np.nansum(squares)) / self.degrees_of_freedom, 1.0)

    def equivalents(self, count: int, random: np.random.Generator) -> tuple[int, freedom.Stack]:
        """The number of free directions, and affinities along them that fit as well as this one."""
        search = self.plan.search
        if not (self.free_count and count):
            return self.free_count, self.affinity[None]
        if not self.plan.direct:
            weights = freedom.preference(
                self.found["mixing"][0], self.found["column_supply"][0], two_sex=self.two_sex
            )
            return self.free_count, freedom.same_matrix(
                weights, self.allowed, count, random, two_sex=self.two_sex
            )
        # The set is curved, so step along its tangent and fit again.
        directions = (
            self.directions
            if len(self.directions)
            else freedom.free_directions(
                self._general, self.affinity, self.allowed, self.observed, two_sex=self.two_sex
            )
        )
        variable = search.space.variables[0]
        moves = np.tensordot(random.normal(size=(min(count, 16), len(directions))), directions, 1)
        starts = np.tile(self.found["free"], (len(moves), 1))
        for start, move in zip(starts, moves, strict=True):
            free = variable.free(variable.value(start) + 0.3 * move)
            start[: len(free)] = free
        results = run_searches(search, {("start",): starts})
        kept = np.abs(results["loss"] - self.found["loss"]) < 0.01
        return self.free_count, np.concatenate(
            [self.affinity[None], self.affinities(results)[kept]]
        )

    def bootstrap(
        self, count: int, dispersion: float, random: np.random.Generator
    ) -> tuple[dict[str, np.ndarray], list[str]]:
        """Refit surveys simulated from the fit, or diaries resampled by participant.

        Their totals, and so their shares, vary too.
        """
        if not count:
            return {}, []
        mean = np.broadcast_to(np.maximum(self.expected, 0), (count, *self.expected.shape))
        if dispersion > 1:
            mean = random.gamma(mean / (dispersion - 1), dispersion - 1)
        tables = np.where(np.isnan(self.observed.counts), np.nan, random.poisson(mean))
        for number, survey in enumerate(self.surveys):
            if survey.diaries:
                tables[:, number] = survey.diaries.resampled(count, random)
        results = refit(self.plan.search, self.surveys, tables, self.found["free"])
        good = results["converged"]
        if not good.any():
            raise InputError(
                "bootstrap: none of the refits converged. Leave it out, or add smoothness."
            )
        notes = (
            []
            if good.all()
            else [
                warn(
                    f"{count - good.sum()} of {count} bootstrap fits did not converge, and are "
                    "left out of the intervals."
                )
            ]
        )
        results = {name: values[good] for name, values in results.items()}
        arrays = {
            "bootstrap": self.affinities(results),
            "bootstrap_mixing": np.maximum(results["mixing"], 0),
        }
        if (first := self.surveys[0]).diaries and first.population is not None:
            activity = divide(results["row_supply"][:, 0], first.population)
            arrays["bootstrap_activity"] = np.nan_to_num(activity)
            notes.append("The bootstrap resamples participants, so it allows for clustering.")
        return arrays, notes
