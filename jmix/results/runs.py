"""The speed of each run, in a zarr group of its own so that shards never write the same file."""

import json
import math
import uuid
from pathlib import Path
from typing import NamedTuple

from jmix.results.files import write_files
from jmix.results.layout import ROOT


class Run(NamedTuple):
    members: int
    seconds: float


def note_run(folder: Path, run: Run) -> None:
    group = {"attributes": run._asdict(), "zarr_format": 3, "node_type": "group"}
    write_files(folder, {f"runs/{uuid.uuid4().hex}/{ROOT}": json.dumps(group).encode()}, sync=False)


def read_runs(folder: Path) -> dict[str, Run | None]:
    """Each note by its path in the result. A damaged one is None."""
    notes = folder.glob(f"runs/{'[0-9a-f]' * 32}/{ROOT}")
    return {path.relative_to(folder).as_posix(): _read(path) for path in notes}


def _read(path: Path) -> Run | None:
    try:
        run = Run(**json.loads(path.read_bytes())["attributes"])
        return run if all(0 < number < math.inf for number in run) else None
    except (OSError, ValueError, KeyError, TypeError):
        return None
