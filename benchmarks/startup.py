"""The time to the first answer, from the command line, beside the imports that it cannot avoid."""

import itertools
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

from benchmarks.harness import Target, finish, header, in_turn, row, scaled

SMALL = (Path(__file__).parents[1] / "sweeps/core_group.toml").read_text().replace("65536", "1024")
ONE_MEMBER = """
[model]
kind = "seir"
population = '{folder}/mistry_Japan_ages18.csv'
initial_prevalence = 1e-5
incubation = 0.4
recovery = 0.25
r0 = 2.5

[mixing]
contacts = '{folder}/mistry_Japan_M18.csv'

[solve]
until = 365
"""
IMPORTS, BAD_KEY, HELP = "importing JAX and xarray", "a misspelt key", "jmix --help"


def python(*arguments: str, code: int = 0) -> None:
    done = subprocess.run([sys.executable, *arguments], capture_output=True, check=False)
    assert done.returncode == code, done.stderr.decode()


def commands(folder: Path) -> dict[str, Callable[[], None]]:
    def run(text: str, code: int = 0) -> None:
        (spec := folder / "spec.toml").write_text(text)
        out = str(folder / "result.zarr")
        python("-m", "jmix", "run", str(spec), "--out", out, "--overwrite", code=code)

    def edited(old: str, new: str) -> str:
        assert old in SMALL
        return SMALL.replace(old, new)

    fresh = itertools.count(1)
    found = {
        IMPORTS: lambda: python("-c", "import jax, xarray"),
        HELP: lambda: python("-m", "jmix", "--help"),
        BAD_KEY: lambda: run(edited("recovery", "recovry"), code=2),
        "1,024 members, warm": lambda: run(SMALL),
        "the same, a rate edited": lambda: run(edited("= 2.0", f"= 2.0{next(fresh)}")),
        "the same, until edited": lambda: run(edited("until = 50", f"until = 50.{next(fresh)}1")),
    }
    if data := os.environ.get("JMIX_TEST_DATA"):
        text = ONE_MEMBER.format(folder=Path(data, "mistry").absolute())
        found["one member of SEIR on a real matrix, warm"] = lambda: run(text)
    return found


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        os.environ["JMIX_CACHE"] = f"{folder}/cache"
        jobs = commands(Path(folder))
        # The first turn fills the cache.
        timings = dict(zip(jobs, in_turn(list(jobs.values()), 1 + scaled(3)), strict=True))
    header("Start-up", "Command", "Seconds")
    for name, timing in timings.items():
        row(name, f"{timing:.2f}")
    imports = timings.pop(IMPORTS)
    finish(
        [
            Target(f"{BAD_KEY}, seconds", timings.pop(BAD_KEY), at_most=1),
            Target(f"{HELP} / imports", timings.pop(HELP) / imports, at_most=0.15),
            *(
                Target(f"{name} / imports", own / imports, at_most=1.3)
                for name, own in timings.items()
            ),
        ]
    )
