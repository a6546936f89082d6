"""Writing a fit's folder, without replacing anything of the user's.

report.json and arrays.npz hold all of a fit. The CSV files are copies for people.
"""

import hashlib
import importlib.metadata
import json
import shutil
import uuid
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jmix.errors import InputError

FORMAT_VERSION = 1
_ALWAYS = ("affinity.csv", "mixing.csv")


def read_report(folder: Path) -> dict[str, Any] | None:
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
    if (report := read_report(folder)) is None:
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
    if read_report(folder) is None:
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


def write_folder(
    folder: Path,
    figures: Mapping[str, object],
    arrays: Mapping[str, np.ndarray],
    tables: Mapping[str, bytes],
    inputs: Collection[Path],
) -> None:
    """Write every file aside and then move them in. Other files in the folder are left alone."""
    report = {"format_version": FORMAT_VERSION, **figures, "tables": list(tables)}
    report["checksums"] = {name: _checksum(content) for name, content in tables.items()}
    report["jmix"] = importlib.metadata.version("jmix")
    files = {**tables, "report.json": json.dumps(report, indent=2).encode()}
    aside = folder.absolute().parent / f".{folder.name}.{uuid.uuid4().hex}"
    try:
        aside.mkdir(parents=True)
        np.savez(aside / "arrays.npz", **arrays)  # type: ignore[arg-type]
        for name, content in files.items():
            (aside / name).write_bytes(content)
        folder.mkdir(exist_ok=True)
        for name in _own_files(folder) - {"arrays.npz", *files}:
            if not _is_among(folder / name, inputs):
                (folder / name).unlink()
        for name in ("arrays.npz", *files):
            shutil.move(aside / name, folder / name)
    except OSError as error:
        raise InputError(
            f"{folder}: cannot be written ({error.strerror}). Choose another place."
        ) from None
    finally:
        shutil.rmtree(aside, ignore_errors=True)
