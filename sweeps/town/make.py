"""Makes the population and the contacts of an invented town. Run it in this folder.

Each setting is a symmetric table of contacts in all, so every table of means is reciprocal.
"""

from pathlib import Path

import numpy as np

BANDS = ["0-9", "10-19", "20-29", "30-39", "40-49", "50-59", "60-69", "70+"]
PEOPLE = np.array([11_000, 12_000, 13_000, 14_000, 13_000, 13_000, 11_000, 13_000])
GAP = np.abs(np.subtract.outer(np.arange(8), np.arange(8)))

# For each setting: how much each band takes part, and how much two bands favour each other.
SETTINGS = {
    "home": ([3.2, 3.2, 2.4, 2.9, 2.9, 2.4, 1.8, 1.5], 0.3 + 3 * (GAP == 0) + 2 * (GAP == 3)),
    "school": ([7.5, 10.0, 1.2, 0.5, 0.5, 0.4, 0.1, 0.0], 0.2 + 6 * (GAP == 0)),
    "work": ([0.0, 0.5, 4.5, 5.0, 5.0, 4.2, 1.3, 0.0], 1 + np.exp(-GAP)),
    "other": ([2.5, 4.0, 4.2, 3.6, 3.4, 3.4, 3.6, 2.8], 0.5 + 2 * np.exp(-GAP)),
}


def mean_contacts(activity: list[float], liking: np.ndarray) -> np.ndarray:
    """The table with this pattern in which a person of each band has so many contacts a day."""
    supply = PEOPLE * np.array(activity)
    scale = np.sqrt(supply)
    for _ in range(200):
        scale = np.sqrt(scale * supply / (liking @ scale))
    return np.outer(scale, scale) * liking / PEOPLE[:, None]


def write(name: str, header: list[str], rows: list[list[str]]) -> None:
    lines = [header, *([band, *row] for band, row in zip(BANDS, rows, strict=True))]
    Path(f"{name}.csv").write_text("".join(",".join(line) + "\n" for line in lines))


if __name__ == "__main__":
    tables = {name: mean_contacts(*setting) for name, setting in SETTINGS.items()}
    for name, table in (tables | {"contacts": sum(tables.values())}).items():
        write(name, ["age", *BANDS], [[f"{cell:.4f}" for cell in row] for row in table])
    write("population", ["age", "population"], [[str(people)] for people in PEOPLE])
