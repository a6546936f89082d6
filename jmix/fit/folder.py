"""A fit on disk. report.json and arrays.npz hold all of it; the CSV files are copies for people."""

import dataclasses
import hashlib
import importlib.metadata
import json
import os
import shutil
import uuid
import zipfile
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np

from jmix import kinds
from jmix.errors import InputError
from jmix.fit.result import Fit, Report
from jmix.fit.survey import Survey
from jmix.paths import local_path, output_folder
from jmix.tables.labelled import as_csv

FORMAT_VERSION = 1
_ALWAYS = ("affinity.csv", "mixing.csv")


def _read_report(folder: Path) -> dict[str, Any] | None:
    try:
        report = json.loads((folder / "report.json").read_bytes())
        return report if {"format_version", "deviance", "surveys"} <= report.keys() else None
    except (OSError, ValueError, AttributeError):
        return None


def _checksum(content: bytes) -> str:
    # Git and editors may change the ends of lines and nothing else.
    return hashlib.sha256(content.replace(b"\r\n", b"\n")).hexdigest()


def _own_files(folder: Path) -> set[str]:
    """The files that an earlier fit wrote here and that no one has changed since."""
    if (report := _read_report(folder)) is None:
        return set()
    checksums = report.get("checksums", {})
    return {"report.json", "arrays.npz"} | {
        path.name
        for path in folder.glob("*.csv")
        if path.name in report.get("tables", ())
        and path.is_file()
        and (path.name not in checksums or checksums[path.name] == _checksum(path.read_bytes()))
    }


def _is_among(path: Path, files: Collection[Path]) -> bool:
    return path.exists() and any(file.exists() and path.samefile(file) for file in files)


def check_place(
    folder: Path, inputs: Collection[Path], names: Collection[str] = _ALWAYS, *, overwrite: bool
) -> None:
    """Refuse to write files of these names where something would be lost."""
    if not folder.exists() or (folder.is_dir() and not any(folder.iterdir())):
        return
    if _read_report(folder) is None:
        raise InputError(f"{folder}: it exists and is not a jmix fit. Choose another name.")
    if not overwrite:
        raise InputError(
            f"{folder}: it holds a fit already. Choose another name, or replace it with "
            "--overwrite."
        )
    own = _own_files(folder)
    for path in (folder / name for name in names):
        if _is_among(path, inputs):
            raise InputError(
                f"{path}: the fit reads this file, and would replace it. Move it out of the "
                "folder, or choose another --out."
            )
        if path.exists() and path.name not in own:
            raise InputError(
                f"{path}: the fit would replace this file, which is not as jmix wrote it. Move it "
                "out of the folder, or choose another --out."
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


def write_fit(fit: Fit, out: str | os.PathLike[str], *, overwrite: bool) -> None:
    """Write every file aside and then move them in. Other files in the folder are left alone."""
    folder, arrays, surveys, files = output_folder(out), dict(fit.arrays), [], _tables(fit)
    check_place(folder, fit.files, files, overwrite=overwrite)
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
        "checksums": {name: _checksum(content) for name, content in files.items()},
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
        for name in _own_files(folder) - {"arrays.npz", *files}:
            if not _is_among(folder / name, fit.files):
                (folder / name).unlink()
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
    folder = local_path(folder)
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
