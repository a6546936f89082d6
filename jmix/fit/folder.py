"""A fit on disk. report.json and arrays.npz hold all of it; the CSV files are copies for people."""

import dataclasses
import importlib.metadata
import json
import os
import shutil
import uuid
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from jmix import kinds
from jmix.errors import InputError
from jmix.fit.result import Fit, Report
from jmix.fit.survey import Survey
from jmix.tables.labelled import as_csv

FORMAT_VERSION = 1


def _read_report(folder: Path) -> dict[str, Any] | None:
    try:
        report = json.loads((folder / "report.json").read_bytes())
        return report if {"format_version", "deviance", "surveys"} <= report.keys() else None
    except (OSError, ValueError, AttributeError):
        return None


def check_place(folder: Path, *, overwrite: bool) -> None:
    """Refuse to write where something would be lost."""
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        if _read_report(folder) is None:
            raise InputError(f"{folder}: it exists and is not a jmix fit. Choose another name.")
        if not overwrite:
            raise InputError(
                f"{folder}: it holds a fit already. Choose another name, or replace it with "
                "--overwrite."
            )


def _tables(fit: Fit) -> dict[str, bytes]:
    first, arrays = fit.surveys[0], fit.arrays
    matrices = {"affinity": arrays["affinity"]}
    for number, mixing in enumerate(arrays["mixing"], 1):
        matrices["mixing" if number == 1 else f"mixing_{number}"] = mixing
    if "bootstrap" in arrays:
        for name, ends in fit.intervals().data_vars.items():
            low, high = (ends.isel(survey=0) if "survey" in ends.dims else ends).values
            matrices |= {f"{name}_low": low, f"{name}_high": high}
    files = {
        f"{name}.csv": as_csv(values, first.dims[0], first.rows, first.columns)
        for name, values in matrices.items()
    }
    sides = zip(
        ("groups", "female_groups"),
        (first.rows, first.columns),
        (first.population, first.female_population),
        fit.activities(),
        strict=True,
    )
    for name, rows, people, activity in sides:
        if people is not None and activity is not None:
            files[f"{name}.csv"] = as_csv(
                np.c_[people, activity], "group", rows, ["population", "activity"]
            )
    return files


def write_fit(fit: Fit, folder: Path, *, overwrite: bool) -> None:
    """Write every file aside and then move them in. Other files in the folder are left alone."""
    check_place(folder, overwrite=overwrite)
    arrays, surveys, files = dict(fit.arrays), [], _tables(fit)
    for number, survey in enumerate(fit.surveys):
        fields = {field.name: getattr(survey, field.name) for field in dataclasses.fields(survey)}
        arrays |= {
            f"survey_{number}_{name}": value
            for name, value in fields.items()
            if isinstance(value, np.ndarray)
        }
        surveys.append(
            {name: value for name, value in fields.items() if isinstance(value, str | tuple)}
        )
    family = fit.family and kinds.describe(fit.family)
    report = {
        "format_version": FORMAT_VERSION,
        **dataclasses.asdict(fit.report),
        "fitted_family": family,
        "surveys": surveys,
        "tables": list(files),
        "jmix": importlib.metadata.version("jmix"),
    }
    aside = folder.absolute().parent / f".{folder.name}.{uuid.uuid4().hex}"
    try:
        aside.mkdir(parents=True)
        np.savez(aside / "arrays.npz", **arrays)  # type: ignore[arg-type]
        files["report.json"] = json.dumps(report, indent=2).encode()
        for name, content in files.items():
            (aside / name).write_bytes(content)
        folder.mkdir(exist_ok=True)
        stale = set((_read_report(folder) or {}).get("tables", ())) - files.keys()
        for path in folder.glob("*.csv"):
            if path.name in stale:
                path.unlink()
        for name in ("arrays.npz", *files):
            shutil.move(aside / name, folder / name)
    except OSError as error:
        raise InputError(
            f"{folder}: cannot be written ({error.strerror}). Choose another place."
        ) from None
    finally:
        shutil.rmtree(aside, ignore_errors=True)


def load_fit(folder: str | os.PathLike[str]) -> Fit:
    """The fit that `jmix fit` or `Fit.save` wrote to a folder."""
    folder = Path(folder)
    if (report := _read_report(folder)) is None:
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
        fields: dict[str, Any] = {
            name.removeprefix(prefix): arrays.pop(name)
            for name in list(arrays)
            if name.startswith(prefix)
        }
        fields |= {
            name: tuple(value) if isinstance(value, list) else value
            for name, value in about.items()
        }
        surveys.append(Survey(**fields))
    figures = {field.name: report[field.name] for field in dataclasses.fields(Report)}
    figures["limits"] = figures["limits"] and tuple(figures["limits"])
    # A family with code of the user's own cannot be stored. Its phi stands for it.
    family = report["fitted_family"]
    family = (
        kinds.rebuild(family, two_sex=surveys[0].two_sex)
        if family and kinds.OPAQUE not in str(family)
        else None
    )
    return Fit(Report(**figures), tuple(surveys), arrays, family)
