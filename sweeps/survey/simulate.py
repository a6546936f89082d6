"""Writes counts.csv and groups.csv: a SIMULATED contact survey of no real people."""

from pathlib import Path

import numpy as np

import jmix

BANDS = ["0 to 9", "10 to 19", "20 to 39", "40 to 64", "65+"]
POPULATION = np.array([110_000, 120_000, 270_000, 320_000, 180_000])
PARTICIPANTS = np.array([150, 150, 250, 300, 150])
ACTIVITY = np.array([11.0, 16.0, 13.0, 11.0, 6.0])
AFFINITY = np.array(
    [
        [3.5, 0.3, 0.5, 0.2, 0.1],
        [0.3, 3.3, 0.1, 0.2, 0.0],
        [0.5, 0.1, 1.2, 0.5, 0.2],
        [0.2, 0.2, 0.5, 1.1, 0.6],
        [0.1, 0.0, 0.2, 0.6, 3.0],
    ]
)


def write(name: str, header: list[str], rows: np.ndarray) -> None:
    lines = [
        ["simulated_age", *header],
        *([band, *map(str, row)] for band, row in zip(BANDS, rows, strict=True)),
    ]
    Path(__file__).with_name(name).write_text("".join(",".join(line) + "\n" for line in lines))


if __name__ == "__main__":
    mixing = np.asarray(jmix.mixing_matrix(AFFINITY, POPULATION * ACTIVITY))
    write(
        "counts.csv",
        BANDS,
        np.random.default_rng(0).poisson((PARTICIPANTS * ACTIVITY)[:, None] * mixing),
    )
    write("groups.csv", ["participants", "population"], np.c_[PARTICIPANTS, POPULATION])
