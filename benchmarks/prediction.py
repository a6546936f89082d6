"""How well fits cover the truth, and predict one country from the others. Nothing is timed.

JMIX_TEST_DATA must name a folder with polymod/COUNTRY_counts.csv and polymod/COUNTRY_groups.csv.
"""

import functools
import os
import sys
import warnings

import jax
import numpy as np
import pandas as pd
from scipy.special import xlogy

import jmix
from benchmarks.fitting import survey
from benchmarks.harness import Target, finish, header, row

COUNTRIES = (
    "Belgium",
    "Finland",
    "Germany",
    "Italy",
    "Luxembourg",
    "Netherlands",
    "Poland",
    "United_Kingdom",
)
CANDIDATES = [(family, weight) for family in ("free", "rescaled") for weight in (0, 30, 300)]


def coverage(surveys: int = 100, each: int = 150) -> Target:
    """Everyone has tastes of their own, so counts vary several times as much as Poisson's."""
    people = np.array([2e3, 5e3, 3e3])
    flows = np.array([[16e3, 8e3, 2e3], [8e3, 40e3, 7e3], [2e3, 7e3, 12e3]])
    truth, group, covered = flows / flows.sum(axis=1, keepdims=True), np.repeat(range(3), each), []
    participants = pd.DataFrame({"part_id": range(3 * each), "part_age": 20 * group})
    for seed in range(surveys):
        random = np.random.default_rng(seed)
        tastes = random.gamma(2, 1 / 2, (3 * each, 1)) * random.gamma(2, 1 / 2, (3 * each, 3))
        counts = random.poisson((flows / people[:, None])[group] * tastes)
        who, band = np.divmod(np.repeat(range(counts.size), counts.ravel()), 3)
        contacts = pd.DataFrame({"part_id": who, "cnt_age_exact": 20 * band})
        own = jmix.read_diaries(participants, contacts, [0, 20, 40], people)
        fit = jmix.fit_mixing(own, bootstrap=400, draws=0, seed=seed)
        low, high = fit.intervals()["mixing"].values
        covered.append((low <= truth) & (truth <= high))
    return Target("per cent of 95% intervals that cover p", 100 * float(np.mean(covered)), 92)


def deviance(country: str, p: np.ndarray) -> float:
    counts = survey(country).table
    return float(
        np.nan_to_num(
            2 * xlogy(counts, counts / (counts.sum(axis=1, keepdims=True) * p)).sum(), nan=np.inf
        )
    )


@functools.cache
def fitted(left_out: frozenset[str], family: str, smoothness: float) -> object:
    return jmix.fit_mixing(
        [survey(c) for c in COUNTRIES if c not in left_out],
        family=family,
        smoothness=smoothness,
        draws=0,
    )


def predicted(country: str, left_out: set[str], candidate: tuple[str, float]) -> float:
    """The country lends only its populations and its activities, which give its shares."""
    own = survey(country)
    groups = pd.DataFrame(
        {"population": own.population, "activity": own.supplies()[0] / own.population}, own.rows
    )
    return deviance(
        country, fitted(frozenset(left_out), *candidate).project(groups)["mixing"].values
    )


def rescaled_mean(country: str) -> float:
    others = [survey(other) for other in COUNTRIES if other != country]
    mean = np.mean(
        [
            jmix.preference(jmix.fit_mixing(own, draws=0).mixing.values, own.supplies()[0])
            for own in others
        ],
        axis=0,
    )
    return deviance(country, np.asarray(jmix.Rescaled(mean).matrix(survey(country).supplies()[0])))


def prediction() -> Target:
    header(
        "Each country from the other seven: deviance",
        "Country",
        "Chosen without it",
        "jmix",
        "One free phi",
        "Mean W, rescaled",
    )
    rows = []
    for country in COUNTRIES:
        others = [other for other in COUNTRIES if other != country]
        best = min(
            CANDIDATES,
            key=lambda candidate: sum(
                predicted(other, {country, other}, candidate) for other in others
            ),
        )
        rows.append(
            [
                predicted(country, {country}, best),
                predicted(country, {country}, ("free", 0)),
                rescaled_mean(country),
            ]
        )
        row(
            country.replace("_", " "),
            "{}, smoothness {}".format(*best),
            *(f"{value:,.0f}" for value in rows[-1]),
        )
    totals = np.sum(rows, axis=0)
    row("All", "", *(f"{value:,.0f}" for value in totals))
    return Target("prediction: jmix / plain rescaling", totals[0] / totals[2], at_most=1)


if __name__ == "__main__":
    if not os.environ.get("JMIX_TEST_DATA"):
        sys.exit(__doc__)
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", jmix.InputWarning)
    finish([coverage(), prediction()])
