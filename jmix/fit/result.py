"""A fit: its matrices, what it says of them, and its use on another population."""

import dataclasses
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np
import xarray as xr

from jmix.errors import InputError, warn
from jmix.fit.groups import read_groups
from jmix.fit.spaces import general_mixing
from jmix.fit.survey import Survey, Vector, divide
from jmix.mixing.traits import LikeWithLike
from jmix.parameters import declared
from jmix.text import align


@dataclasses.dataclass(frozen=True)
class Report:
    """The figures of a fit, as report.json holds them."""

    family: str
    likelihood: str
    deviance: float
    proportionate_deviance: float
    degrees_of_freedom: int
    parameters: int
    # Deviance / dispersion + 2 parameters. None when the sample's size is unknown.
    aic: float | None
    dispersion: float
    converged: bool
    steps: int
    free_directions: int
    # How phi was picked among those with the same p, if it was.
    convention: str | None
    limits: tuple[float, float] | None
    smoothness: float
    seed: int
    comparison: list[dict[str, Any]]
    notes: list[str]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """What `fit_mixing` and `load_fit` give. Printing it gives a summary.

    Matrices have the participants, or the men, in rows. With several surveys, those that differ
    by survey have a leading dimension `survey`.
    """

    report: Report
    surveys: tuple[Survey, ...]
    arrays: Mapping[str, np.ndarray]
    # The fitted family, with its parameters. None for a free phi.
    family: Any = None
    # The files that it was fitted to, which `save` will not replace.
    files: frozenset[Path] = frozenset()

    @property
    def deviance(self) -> float:
        return self.report.deviance

    @property
    def affinity(self) -> xr.DataArray:
        """phi."""
        return self.surveys[0].labelled(self.arrays["affinity"])

    @property
    def mixing(self) -> xr.DataArray:
        """The fitted p."""
        return self._by_survey(self.arrays["mixing"])

    @property
    def residuals(self) -> xr.DataArray:
        """Pearson's: (observed - expected) / sqrt(expected)."""
        expected = self.arrays["expected"]
        return self._by_survey(
            divide(
                np.array([s.counts() for s in self.surveys]) - expected,
                np.sqrt(np.maximum(expected, 0)),
            )
        )

    def draws(self, kind: str = "equivalent") -> xr.DataArray:
        """Affinities that are "equivalent" in fitting the data as well, or from the "bootstrap"."""
        if kind not in ("equivalent", "bootstrap"):
            raise InputError(f'draws: got {kind!r}. Give "equivalent" or "bootstrap".')
        if kind not in self.arrays:
            raise InputError("bootstrap: this fit has none. Fit again with bootstrap = 1000, say.")
        return self.surveys[0].labelled(self.arrays[kind], "draw")

    def intervals(self, level: float = 0.95) -> xr.Dataset:
        """Bootstrap percentile intervals of `affinity` and `mixing`, along the dimension `end`."""
        if not 0 < level < 1:
            raise InputError(f"level: got {level}. Give a number between 0 and 1, such as 0.95.")
        ends = [(1 - level) / 2, (1 + level) / 2]
        affinity = self.surveys[0].labelled(
            np.quantile(self.draws("bootstrap").values, ends, axis=0), "end"
        )
        mixing = self._by_survey(np.quantile(self.arrays["bootstrap_mixing"], ends, axis=0), "end")
        return xr.Dataset({"affinity": affinity, "mixing": mixing}, {"end": ["low", "high"]})

    def activities(self) -> tuple[Vector | None, Vector | None]:
        """Partners per person in the first survey, for its rows and any women, if known."""
        first = self.surveys[0]
        rows, columns = (
            None if people is None else np.nan_to_num(divide(self.arrays[side][0], people))
            for side, people in (
                ("row_supply", first.population),
                ("column_supply", first.female_population),
            )
        )
        return rows, columns

    def project(self, groups: Any, female_groups: Any = None) -> xr.Dataset:
        """p in another population, with the spread that the free directions of phi allow.

        `groups` gives each group's `population`, and its `activity` unless that is as in the
        survey. The result holds `mixing`; `low` and `high`, the extremes over the equivalent draws
        that are valid there; and `valid_share`, the share of draws that are. Where the fitted phi
        itself is not valid, a warning says why and `mixing` is NaN.
        """
        first, supplies = self.surveys[0], []
        if first.two_sex != (female_groups is not None):
            raise InputError(
                "female_groups: give the women's groups for a two-sex fit, and only then."
            )
        for source, names, known in zip(
            (groups, female_groups)[: 1 + first.two_sex],
            (first.rows, first.columns),
            self.activities(),
            strict=False,
        ):
            columns = read_groups(source, names, len(names), "the fit").columns
            if (activity := columns.get("activity", known)) is None:
                raise InputError(
                    "groups: the survey had no populations, so activities are unknown. Add an "
                    "activity column."
                )
            supplies.append(columns["population"] * activity / (columns["population"] @ activity))

        def matrix(mixing: Any) -> Any:
            return mixing.matrices(*supplies)[0] if first.two_sex else mixing.matrix(*supplies)

        def general(affinity: Any) -> Any:
            return general_mixing(affinity, self.arrays.get("links"), two_sex=first.two_sex)

        with jax.enable_x64(True):
            own = self.family or general(self.arrays["affinity"])
            fitted = np.asarray(eqx.filter_jit(matrix)(own))
            others = (
                fitted[None]
                if self.family
                else np.asarray(
                    jax.jit(jax.vmap(lambda phi: matrix(general(phi))))(self.arrays["equivalent"])
                )
            )
            valid = np.isfinite(others).all(axis=(1, 2))
            if np.isnan(fitted).any():
                sides = (first.rows, first.columns)[: len(supplies)]
                cause = own.explain(*map(jax.numpy.asarray, supplies), 0.0, *sides).split(". ")[0]
                warn(
                    f"The fitted phi is not valid in this population. {cause}. Of the equivalent "
                    f"draws, {valid.mean():.0%} are "
                    'valid. A fit with convention "centred" carries further, and the family '
                    '"rescaled" is valid anywhere.'
                )
        spread = np.concatenate([fitted[None], others[valid]])
        matrices = {"mixing": fitted, "low": np.fmin.reduce(spread), "high": np.fmax.reduce(spread)}
        return xr.Dataset(
            {name: first.labelled(values) for name, values in matrices.items()}
            | {"valid_share": valid.mean()}
        )

    def save(self, out: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the fit to a folder, from which `load_fit` and specs can read it.

        `overwrite` replaces an earlier fit's own files, and never another file or an input.
        """
        from jmix.fit.folder import write_fit

        write_fit(self, out, overwrite=overwrite)

    def _by_survey(self, values: np.ndarray, *lead: str) -> xr.DataArray:
        labelled = self.surveys[0].labelled(values, *lead, "survey")
        return labelled if len(self.surveys) > 1 else labelled.squeeze("survey")

    def __repr__(self) -> str:
        report, first = self.report, self.surveys[0]
        size = " x ".join(map(str, first.table.shape))
        what = f"{size} {first.values} in {', '.join(survey.name for survey in self.surveys)}"
        lines = [
            f"{'A free phi' if report.family == 'free' else f'The family {report.family}'}, "
            f"fitted to {what}",
            "",
            f"Deviance {report.deviance:,.4f} on {report.degrees_of_freedom} degrees of freedom "
            f"({report.likelihood}); "
            f"proportionate mixing has {report.proportionate_deviance:,.2f}.",
            f"{'Converged' if report.converged else 'NOT converged'} after {report.steps} steps.",
        ]
        if report.aic is None:
            lines.append(
                "The sample's size is unknown, so the deviance is only a relative measure."
            )
        elif report.dispersion > 1:
            lines.append(f"Counts vary {report.dispersion:.2f} times as much as by chance alone.")
        elif (
            report.degrees_of_freedom
            and "bootstrap_activity" not in self.arrays
            and report.deviance
            > report.degrees_of_freedom + 5 * (2 * report.degrees_of_freedom) ** 0.5
        ):
            lines.append(
                "That is more than chance explains. For honest intervals, allow for overdispersion."
            )
        if self.family is not None:
            lines += [
                f"  {found.name} = {found.value:.5g}"
                for found in declared(self.family)
                if np.ndim(found.value) == 0 and found.value is not None
            ]
            if isinstance(like := getattr(self.family, "mixing", self.family), LikeWithLike):
                lines += _units_of_width(like)
        elif report.free_directions:
            count = report.free_directions
            lines.append(
                f"The data leave {count} direction{'s' * (count > 1)} of phi undetermined; "
                f"{len(self.arrays['equivalent'])} affinities that fit as well were drawn."
            )
        else:
            lines.append("The data determine phi.")
        if report.convention:
            lines.append(f"Reported: {report.convention}.")
        if "bootstrap" in self.arrays:
            low, high = self.intervals()["mixing"].values
            lines.append(
                f"95% intervals from {len(self.arrays['bootstrap']):,} bootstrap fits; the widest "
                f"for p spans {np.max(high - low):.3g}."
            )
        if report.comparison:
            rows = [
                [
                    c["family"] + " (not converged)" * (not c["converged"]),
                    str(c["parameters"]),
                    f"{c['deviance']:,.2f}",
                    f"{c['aic']:,.2f}",
                ]
                for c in report.comparison
            ]
            lines += ["", *align([["family", "parameters", "deviance", "AIC"], *rows])]
        return "\n".join([*lines, *(f"Note: {note}" for note in report.notes)])


def _units_of_width(family: LikeWithLike) -> list[str]:
    """A spec counts `width` in groups unless it has the positions, so they are printed with it."""
    if family.position is None:
        return []
    position = np.asarray(family.position)
    if np.array_equal(position, np.arange(len(position))):
        return ["  width counts groups, in the order of the table."]
    return [
        f"  position = {position.tolist()}",
        "  width is in the units of position, which for age bands are years. Give a spec both.",
    ]
