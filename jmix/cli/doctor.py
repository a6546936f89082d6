"""What this machine has, and whether jmix gives right answers on it."""

import importlib.metadata
import platform
import shutil
import subprocess
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jmix.solve.cache import cache_folder
from jmix.solve.fused.native import host
from jmix.solve.workers import cores
from jmix.spec.resolve import load_study

_PACKAGES = (
    "jmix",
    "jax",
    "jaxlib",
    "diffrax",
    "optax",
    "llvmlite",
    "numpy",
    "xarray",
    "zarr",
    "distributed",
)
_CORE = {
    "kind": "sis",
    "population": [2000, 18000],
    "activity": [7, 1],
    "initial_prevalence": 0.01,
    "transmission": 0.5,
    "recovery": 2.0,
    "removal": 0.04,
    "infected_removal": 0.1,
}
# R0 and the infected at t = 10 for phi = I and phi = 0, from SciPy at a tolerance of 1e-11.
_AFFINITIES = np.array([np.eye(2), np.zeros((2, 2))])
_EXPECTED = np.array([[1.22149415, 314.735970, 177.220809], [0.86309524, 1.969006, 2.539298]])
_MOST_ERROR = {"float64": 1e-5, "float32": 2e-3}


def unseen_gpus() -> list[str]:
    """The GPUs that the system reports, when JAX has none."""
    if jax.default_backend() != "cpu":
        return []
    if tool := shutil.which("nvidia-smi"):
        try:
            listed = subprocess.run(
                [tool, "-L"], capture_output=True, text=True, timeout=20, check=False
            ).stdout
        except (OSError, subprocess.TimeoutExpired):
            listed = ""
        if names := [
            line.split(" (UUID")[0] for line in listed.splitlines() if line.startswith("GPU")
        ]:
            return names
    return [
        f"an NVIDIA GPU at {path.name}" for path in Path("/proc/driver/nvidia/gpus").glob("*")
    ] + ["an AMD GPU"] * Path("/dev/kfd").exists()


def _study(backend: str, precision: str) -> Any:
    return load_study(
        {
            "model": _CORE,
            "mixing": {"kind": "general"},
            "vary": {"affinity": {"uniform": [0, 1]}},
            "design": {"kind": "random", "members": 2**16},
            "solve": {"until": 10, "backend": backend, "precision": precision},
            "record": {"outputs": ["r0", "final_infected"]},
        }
    )


def _check(backend: str, precision: str, members: int) -> tuple[bool, str]:
    study = _study(backend, precision)
    found = study.recorder({"affinity": _AFFINITIES})
    error = np.max(
        np.abs(np.c_[found["r0"], found["final_infected"]] - _EXPECTED) / (1 + _EXPECTED)
    )
    start = time.perf_counter()
    solved = not study.compute(0, members)["status"].any()
    good = bool(solved and error <= _MOST_ERROR[precision])
    return (
        good,
        f"{'ok' if good else 'WRONG'}: error {error:.1e}, "
        f"{members / (time.perf_counter() - start):,.0f} members a second",
    )


def examine() -> Iterator[tuple[bool, str]]:
    """The lines of a report, each with whether all is well."""

    def version(package: str) -> str:
        try:
            return importlib.metadata.version(package)
        except importlib.metadata.PackageNotFoundError:
            return "not installed"

    yield True, f"Python {platform.python_version()} on {platform.system()} {platform.machine()}"
    yield True, ", ".join(f"{package} {version(package)}" for package in _PACKAGES)
    yield True, f"CPU: {cores()} cores ({host().cpu}), {host().lanes} members to a vector"
    yield (
        True,
        "JAX devices: "
        f"{', '.join(f'{device} ({device.device_kind})' for device in jax.local_devices())}",
    )
    for gpu in unseen_gpus():
        yield (
            True,
            f"Warning: this machine has {gpu}, which JAX does not see. For NVIDIA, install jmix "
            "with its extra, as in pip install '.[cuda]'.",
        )
    yield True, f"Compiled code is kept in {cache_folder() or 'memory only'}"
    study = _study("auto", "float64")
    engine = study.recorder.engine(study.probes)
    yield True, f"The back end auto would take: {engine.backend} ({engine.reason})"
    yield True, "\nThe two-group core example against known values:"
    good, line = _check("fused", "float64", 2**16)
    yield good, f"  fused on the CPU, float64: {line}"
    for device in jax.local_devices():
        for precision in _MOST_ERROR:
            with jax.default_device(device):
                good, line = _check(
                    "diffrax", precision, 2**13 if device.platform == "cpu" else 2**16
                )
            yield good, f"  diffrax on {device}, {precision}: {line}"
