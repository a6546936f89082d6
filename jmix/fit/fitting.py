"""Fitting an affinity to one or more surveys."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jmix.errors import InputError, suggest, warn
from jmix.fit import freedom
from jmix.fit.likelihood import Observed, Search
from jmix.fit.reading import read_survey
from jmix.fit.result import Fit, Report
from jmix.fit.setup import Plan, plan
from jmix.fit.spaces import general_mixing
from jmix.fit.survey import Survey, Table
from jmix.mixing.connected import check_links
from jmix.mixing.representation import AffinityMixing
from jmix.mixing.two_sex import TwoSexMixing
from jmix.parameters import lookup, replace
from jmix.solve import engines
from jmix.solve.problem import Ensemble, Results
from jmix.solve.workers import cores
from jmix.tables.read import read

MOST_DRAWS = 100_000
_LIKELIHOODS = ("multinomial", "poisson")


def fit_mixing(
    surveys: Any,
    groups: Any = None,
    *,
    family: Any = "free",
    limits: tuple[float, float] | None = None,
    links: Any = None,
    likelihood: str = "multinomial",
    overdispersion: bool = False,
    smoothness: float = 0.0,
    convention: str = "non_negative",
    bootstrap: int = 0,
    draws: int = 200,
    seed: int = 0,
) -> Fit:
    """Fit phi to observed mixing by gradient descent.

    Args:
        surveys: a table of counts, whose rows are the participants, with its `groups`; or what
            `read_survey` gives for any other table; or a list of such surveys, to share one phi.
        groups: see `read_survey`.
        family: "free"; a family's name; a mixing, whose values are where its fit starts; or a list
            of these, of which the one with the lowest AIC is returned.
        limits: (low, high), to confine a free phi.
        links: a 0/1 table of the groups that can mix.
        likelihood: "multinomial" takes each group's activity from its row's total. "poisson" fits
            the activities too, so that reciprocity informs them.
        overdispersion: whether counts vary more than that, by a factor that is estimated from the
            residuals. It widens the intervals and scales the AIC.
        smoothness: the weight of a penalty on curvature along the diagonals, for ordered groups.
        convention: "non_negative" or "centred": which phi to report of those that fit one table.
        bootstrap: how many simulated surveys to refit for intervals, all as one batch.
        draws: how many affinities to draw that fit equally well.
        seed: for all that is random.
    """
    surveys = _as_surveys(surveys, groups)
    for key, value, choices in (
        ("likelihood", likelihood, _LIKELIHOODS),
        ("convention", convention, freedom.CONVENTIONS),
    ):
        if value not in choices:
            raise InputError(f"{key}: unknown choice {value!r}. {suggest(str(value), choices)}")
    most = min(MOST_DRAWS, 2**27 // (len(surveys) * surveys[0].table.size))
    for key, number, highest in (
        ("bootstrap", bootstrap, most),
        ("draws", draws, most),
        ("seed", seed, 2**63),
        ("smoothness", smoothness, 1e12),
    ):
        if not 0 <= number <= highest:
            raise InputError(f"{key}: got {number}. Give a number from 0 to {highest:,.0f}.")
    if limits is not None and not -np.inf < limits[0] < limits[1] < np.inf:
        raise InputError(f"limits: got {limits}. Give a low and a higher limit, both finite.")
    families = list(family) if isinstance(family, list | tuple) else [family]
    if not all(survey.is_counted for survey in surveys) and (
        bootstrap or overdispersion or len(families) != 1
    ):
        raise InputError(
            "participants: intervals and comparisons need the sample's size. Give counts, or means with a participants column."
        )
    poisson = likelihood == "poisson"
    if poisson and any(
        s.two_sex or s.values == "fractions" or s.activity is not None for s in surveys
    ):
        raise InputError(
            "likelihood: poisson fits one sex's activities from counts or means. Here they are given: use multinomial."
        )

    with jax.enable_x64(True):
        observed = Observed.of(surveys, poisson)
        links = None if links is None else _read_links(links, surveys, observed)
        limits = limits and (float(limits[0]), float(limits[1]))
        attempts = [
            _Attempt.make(
                _name(each),
                plan(each, surveys, observed, links, limits, smoothness, seed),
                links,
                convention,
            )
            for each in families
        ]
        # One factor serves all families, from the richest, as is usual for the quasi-AIC.
        dispersion = (
            max(attempts, key=lambda each: each.parameters).dispersion if overdispersion else 1.0
        )
        best = min(attempts, key=lambda each: each.aic(dispersion))
        random = np.random.default_rng(seed)
        directions, equivalent = best.equivalents(draws, random)
        resampled, notes = best.bootstrap(surveys, bootstrap, dispersion, random)

    counted = all(survey.is_counted for survey in surveys)
    notes = [
        *(note for survey in surveys for note in survey.notes),
        *notes,
        *_notes_on_gaps(surveys, best.allowed),
    ]
    if not best.found["converged"]:
        notes.append(
            warn(
                "The fit has not converged, so a better one may exist. It may lie at the edge of the valid affinities: try limits or smoothness."
            )
        )
    report = Report(
        family=best.name,
        likelihood=likelihood,
        deviance=best.deviance,
        proportionate_deviance=float(_proportionate_deviance(observed, surveys[0].two_sex)),
        degrees_of_freedom=best.degrees_of_freedom,
        parameters=best.parameters,
        aic=best.aic(dispersion) if counted else None,
        dispersion=dispersion,
        converged=bool(best.found["converged"]),
        steps=int(best.found["steps"]),
        free_directions=directions,
        convention=freedom.CONVENTIONS[convention] if best.by_convention else None,
        limits=limits,
        smoothness=float(smoothness),
        seed=seed,
        comparison=[
            {
                "family": each.name,
                "parameters": each.parameters,
                "deviance": each.deviance,
                "aic": each.aic(dispersion),
                "converged": bool(each.found["converged"]),
            }
            for each in sorted(attempts, key=lambda each: each.aic(dispersion))
            if len(attempts) > 1
        ],
        notes=notes,
    )
    arrays = {name: best.found[name] for name in ("row_supply", "column_supply")} | {
        "affinity": best.affinity,
        "mixing": np.maximum(best.found["mixing"], 0),
        "expected": best.expected,
        "equivalent": equivalent,
        **resampled,
    }
    return Fit(
        report,
        tuple(surveys),
        arrays | ({} if links is None else {"links": links}),
        best.family_mixing,
    )


def _name(family: Any) -> str:
    return family if isinstance(family, str) else type(family).__name__


def _as_surveys(given: Any, groups: Any) -> list[Survey]:
    listed = [given] if isinstance(given, Survey) else given
    if (
        isinstance(listed, list | tuple)
        and listed
        and all(isinstance(each, Survey) for each in listed)
    ):
        if groups is not None:
            raise InputError("groups: a survey has its groups already. Leave them out.")
        return [survey.in_order_of(listed[0]) for survey in listed]
    return [read_survey(given, groups)]


def _read_links(source: Any, surveys: Sequence[Survey], observed: Observed) -> Table:
    rows, table = surveys[0].rows, read(source, "links")
    if surveys[0].two_sex:
        raise InputError(
            "links: they are for groups of one population. Leave them out for two sexes."
        )
    links = table.with_rows(rows, "the survey's").with_columns(rows, "the survey's").complete()
    for survey, supply in zip(surveys, observed.row_supply, strict=True):
        check_links(supply, links, groups=rows)
        for i, j in np.argwhere((survey.table > 0) & (links == 0))[:1]:
            raise InputError(
                f"{survey.name}: {rows[i]!r} reports contacts with {rows[j]!r}, but they have no link. Add it, or write NA."
            )
    return links


def _notes_on_gaps(surveys: Sequence[Survey], allowed: Table) -> list[str]:
    unseen = np.all([np.isnan(survey.table) for survey in surveys], axis=0) & (allowed > 0)
    unseen = unseen if surveys[0].two_sex else np.triu(unseen & unseen.T)
    if not unseen.any():
        return []
    return [
        warn(
            f"No one reported on {unseen.sum()} pairs of groups. Their p and phi, and those groups' activities, "
            "rest on taking them as proportionate, and not on data."
        )
    ]


def _proportionate_deviance(observed: Observed, two_sex: bool) -> Any:
    with jax.enable_x64(True):
        nothing = general_mixing(np.zeros(observed.counts.shape[1:]), None, two_sex=two_sex)
        return eqx.filter_jit(lambda own: own.deviance(own.matrices(nothing)))(observed)


def run_searches(search: Search, varied: dict[Any, Any]) -> Results:
    """One fit for each member of the varied arrays. A large batch runs on the fused kernel."""
    ensemble = Ensemble.of(search, replace(search, varied))
    if ensemble.size > 16:
        return engines.evaluator(ensemble.layout, "auto")(ensemble, cores())
    members = (
        [a[i] if own else a for a, own in zip(ensemble.arrays, ensemble.layout.varied, strict=True)]
        for i in range(ensemble.size)
    )
    each = [_run_one(ensemble.layout.member(arrays)) for arrays in members]
    return {name: np.array([found[name] for found in each]) for name in each[0]}


@eqx.filter_jit
def _run_one(search: Search) -> Any:
    return search()


@dataclasses.dataclass
class _Attempt:
    """The best fit of one family."""

    name: str
    plan: Plan
    links: Table | None
    convention: str
    found: dict[str, np.ndarray]

    @classmethod
    def make(cls, name: str, plan: Plan, links: Table | None, convention: str) -> "_Attempt":
        results = run_searches(plan.search, {("start",): plan.starts})
        best = np.argmin(results["loss"] - 1e-6 * results["converged"])
        if not np.isfinite(results["loss"][best]):
            raise InputError(
                f"family: {name} gives no valid mixing that allows these contacts where it starts. Start it elsewhere, or widen its limits."
            )
        return cls(
            name, plan, links, convention, {key: values[best] for key, values in results.items()}
        )

    def __post_init__(self) -> None:
        search = self.plan.search
        self.mixing, self.observed = jax.tree.map(
            np.asarray, eqx.filter_jit(search.unpack)(self.found["free"])
        )
        self.two_sex = isinstance(self.mixing, TwoSexMixing)
        self.is_free = self.name == "free"
        self.family_mixing = None if self.is_free else self.mixing
        has_own = isinstance(self.mixing, AffinityMixing | TwoSexMixing) and self.name not in (
            "free",
            "rescaled",
        )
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
        count = len(self.plan.search.space.start())
        self.directions = np.zeros((0, *self.affinity.shape))
        if self.is_free or self.name == "rescaled":
            scalings = int(
                self.allowed.any(axis=1).sum() + (self.allowed.any(axis=0).sum() - 1) * self.two_sex
            )
            if self.is_free and len(known) > 1:
                self.directions = freedom.free_directions(
                    self._general, self.affinity, self.allowed, self.observed, two_sex=self.two_sex
                )
                scalings = len(self.directions)
            self.free_count = scalings * self.is_free
            count = max(int(cells.sum()) - scalings, 0)
        else:
            self.free_count = 0
        # A row's total is either given or, under the Poisson likelihood, one more parameter.
        return count + rows * self.observed.poisson, max(int(known.sum()) - rows - count, 0)

    def aic(self, dispersion: float) -> float:
        return self.deviance / dispersion + 2 * self.parameters

    @property
    def dispersion(self) -> float:
        """Pearson's statistic for each degree of freedom, and at least 1."""
        if not self.degrees_of_freedom:
            raise InputError(
                "overdispersion: this fit leaves no residuals to estimate it from. Leave it out, or fit a family."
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
        self, surveys: Sequence[Survey], count: int, dispersion: float, random: np.random.Generator
    ) -> tuple[dict[str, np.ndarray], list[str]]:
        """Refit surveys that are simulated from the fit. Their row totals, and so their shares, vary too."""
        if not count:
            return {}, []
        mean = np.broadcast_to(np.maximum(self.expected, 0), (count, *self.expected.shape))
        if dispersion > 1:
            mean = random.gamma(mean / (dispersion - 1), dispersion - 1)
        tables = np.where(np.isnan(self.observed.counts), np.nan, random.poisson(mean))
        results = refit(self.plan, surveys, tables, self.found["free"])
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
                    f"{count - good.sum()} of {count} bootstrap fits did not converge, and are left out of the intervals."
                )
            ]
        )
        results = {name: values[good] for name, values in results.items()}
        return {
            "bootstrap": self.affinities(results),
            "bootstrap_mixing": np.maximum(results["mixing"], 0),
        }, notes


def refit(plan: Plan, surveys: Sequence[Survey], tables: np.ndarray, start: np.ndarray) -> Results:
    """Fit each of many sets of tables, all as one batch."""
    search = plan.search
    each = [Observed.of(surveys, search.observed.poisson, counts) for counts in tables]
    paths = [("observed", name) for name in ("counts", "row_supply", "column_supply")]
    # A preference of 0 is a turning point, from which no search would move.
    (first, *others) = search.space.variables or (None,)
    if first and not others and first.low == 0 and first.high == np.inf:
        start = np.where(np.abs(start) < 0.5 * np.asarray(search.scale), search.scale, start)
    search = replace(search, {("start",): start})
    return run_searches(
        search, {path: np.array([lookup(own, path[1:]) for own in each]) for path in paths}
    )
