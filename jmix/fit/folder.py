"""Opening the folder of a stored fit."""

import dataclasses
import os
import zipfile

import numpy as np

from jmix import kinds
from jmix.errors import InputError
from jmix.fit.result import Fit, Report
from jmix.fit.saving import FORMAT_VERSION, read_report
from jmix.fit.saving import check_place as check_place
from jmix.fit.survey import Survey
from jmix.paths import local_path


def load_fit(folder: str | os.PathLike[str]) -> Fit:
    """The fit that `jmix fit` or `Fit.save` wrote to a folder.

    Args:
        folder: it holds report.json and arrays.npz. Its CSV files are copies for people, and are
            not read.

    >>> import jmix, tempfile
    >>> fit = jmix.fit_mixing([[3, 1, 2], [1, 4, 2]], family="proportionate")
    >>> with tempfile.TemporaryDirectory() as place:
    ...     fit.save(f"{place}/fit")
    ...     load_fit(f"{place}/fit").deviance == fit.deviance
    True
    """
    folder = local_path(folder)
    if (report := read_report(folder)) is None:
        cause = "not a jmix fit" if folder.exists() else "not found"
        raise InputError(f"{folder}: {cause}. Give the folder that `jmix fit --out` wrote.")
    if report["format_version"] > FORMAT_VERSION:
        raise InputError(
            f"{folder}: its format, version {report['format_version']}, is newer than this jmix. "
            "Upgrade jmix."
        )
    try:
        with np.load(folder / "arrays.npz") as archive:
            arrays = dict(archive)
    except (OSError, ValueError, EOFError, zipfile.BadZipFile):
        raise InputError(f"{folder}: its arrays.npz is missing or damaged. Fit again.") from None
    surveys = []
    for number, about in enumerate(report["surveys"]):
        prefix = f"survey_{number}_"
        own = [name for name in arrays if name.startswith(prefix)]
        fields = {name.removeprefix(prefix): arrays.pop(name) for name in own}
        for name, value in about.items():
            fields[name] = tuple(value) if isinstance(value, list) else value
        surveys.append(Survey(**fields))
    figures = {field.name: report[field.name] for field in dataclasses.fields(Report)}
    figures["limits"] = figures["limits"] and tuple(figures["limits"])
    # A family with code of the user's own cannot be stored. Its phi stands for it.
    stored, family = report["fitted_family"], None
    if stored and kinds.OPAQUE not in str(stored):
        family = kinds.rebuild(stored, two_sex=surveys[0].two_sex)
    return Fit(Report(**figures), tuple(surveys), arrays, family)
