"""Fitting an affinity to one or more surveys."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jmix.errors import InputError, suggest, warn
from jmix.fit import freedom
from jmix.fit.attempt import Attempt
from jmix.fit.likelihood import Observed
from jmix.fit.reading import check_enough, read_survey
from jmix.fit.result import Fit, Report
from jmix.fit.setup import plan
from jmix.fit.spaces import general_mixing
from jmix.fit.survey import Survey, Table
from jmix.mixing.connected import check_links
from jmix.tables.read import files_among, read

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
            `read_survey` or `read_diaries` gives; or a list of such surveys, to share one phi.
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
        bootstrap: how many simulated surveys to refit for intervals, all as one batch. Diaries
            are resampled by participant instead.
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
            "participants: intervals and comparisons need the sample's size. Give counts, or "
            "means with a participants column."
        )
    files = files_among(links).union(*(survey.files for survey in surveys))
    poisson = likelihood == "poisson"
    if poisson and any(
        s.two_sex or s.values == "fractions" or s.activity is not None for s in surveys
    ):
        raise InputError(
            "likelihood: poisson fits one sex's activities from counts or means. Here they are "
            "given: use multinomial."
        )

    with jax.enable_x64(True):
        observed = Observed.of(surveys, poisson)
        links = None if links is None else _read_links(links, surveys, observed)
        limits = limits and (float(limits[0]), float(limits[1]))
        attempts = [
            Attempt.make(
                _name(each),
                plan(each, surveys, observed, links, limits, smoothness, seed),
                surveys,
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
        resampled, notes = best.bootstrap(bootstrap, dispersion, random)

    counted = all(survey.is_counted for survey in surveys)
    notes = [
        *(note for survey in surveys for note in survey.notes),
        *notes,
        *_notes_on_gaps(surveys, best.allowed),
    ]
    if not best.found["converged"]:
        notes.append(
            warn(
                "The fit has not converged, so a better one may exist. It may lie at the edge of "
                "the valid affinities: try limits or smoothness."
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
        files,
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
        for survey in listed:
            check_enough(survey)
        return [survey.in_order_of(listed[0]) for survey in listed]
    return [read_survey(given, groups)]


def _read_links(source: Any, surveys: Sequence[Survey], observed: Observed) -> Table:
    rows, table = surveys[0].rows, read(source, "links")
    if surveys[0].two_sex:
        raise InputError(
            "links: they are for groups of one population. Leave them out for two sexes."
        )
    links = (
        table.squared()
        .with_rows(rows, "the survey's")
        .with_columns(rows, "the survey's")
        .complete()
    )
    for survey, supply in zip(surveys, observed.row_supply, strict=True):
        check_links(supply, links, groups=rows)
        for i, j in np.argwhere((survey.table > 0) & (links == 0))[:1]:
            raise InputError(
                f"{survey.name}: {rows[i]!r} reports contacts with {rows[j]!r}, but they have no "
                "link. Add it, or write NA."
            )
    return links


def _notes_on_gaps(surveys: Sequence[Survey], allowed: Table) -> list[str]:
    unseen = np.all([np.isnan(survey.table) for survey in surveys], axis=0) & (allowed > 0)
    unseen = unseen if surveys[0].two_sex else np.triu(unseen & unseen.T)
    if not unseen.any():
        return []
    return [
        warn(
            f"No one reported on {unseen.sum()} pairs of groups. Their p and phi, and those "
            "groups' activities, "
            "rest on taking them as proportionate, and not on data."
        )
    ]


def _proportionate_deviance(observed: Observed, two_sex: bool) -> Any:
    with jax.enable_x64(True):
        nothing = general_mixing(np.zeros(observed.counts.shape[1:]), None, two_sex=two_sex)
        return eqx.filter_jit(lambda own: own.deviance(own.matrices(nothing)))(observed)
