"""The reference workload: SIS among N groups, with phi, transmission and recovery at random."""

import dataclasses
import functools
from typing import Any

import numpy as np
from jaxtyping import Float

UNTIL, REMOVAL, INFECTED_REMOVAL, PREVALENCE = 50.0, 0.04, 0.1, 0.01
RANGES = {"affinity": (0, 1), "transmission": (0.1, 0.6), "recovery": (0.5, 3)}

Members = dict[str, Float[np.ndarray, "member ..."]]
# Susceptible and then infected, at each saved time or only at the end.
States = Float[np.ndarray, "member time state"]


@dataclasses.dataclass(frozen=True)
class Workload:
    groups: int
    saves: int = 0

    @property
    def title(self) -> str:
        return f"N = {self.groups}" + f", {self.saves} saved times" * bool(self.saves)

    @functools.cached_property
    def population(self) -> Float[np.ndarray, "group"]:
        return np.geomspace(1000, 62.5, self.groups)

    @functools.cached_property
    def activity(self) -> Float[np.ndarray, "group"]:
        return np.geomspace(1, 20, self.groups)

    @functools.cached_property
    def start(self) -> Float[np.ndarray, "state"]:
        return np.concatenate([(1 - PREVALENCE) * self.population, PREVALENCE * self.population])

    @property
    def times(self) -> Float[np.ndarray, "time"]:
        return np.linspace(0, UNTIL, self.saves) if self.saves else np.array([UNTIL])

    @property
    def outputs(self) -> list[str]:
        return [f"{'' if self.saves else 'final_'}{name}" for name in ("susceptible", "infected")]

    def members(self, count: int) -> Members:
        """The first `count` members of one endless sequence."""
        shapes = {"affinity": (self.groups, self.groups), "transmission": (), "recovery": ()}
        members = {
            name: np.random.default_rng(seed).uniform(*RANGES[name], (count, *shape))
            for seed, (name, shape) in enumerate(shapes.items())
        }
        rows, columns = np.triu_indices(self.groups, 1)
        members["affinity"][:, columns, rows] = members["affinity"][:, rows, columns]
        return members

    def spec(self, members: int, tolerance: float = 1e-6, backend: str = "auto") -> dict[str, Any]:
        return {
            "model": {
                "kind": "sis",
                "population": self.population.tolist(),
                "activity": self.activity.tolist(),
                "initial_prevalence": PREVALENCE,
                "removal": REMOVAL,
                "infected_removal": INFECTED_REMOVAL,
            },
            "mixing": {"kind": "general"},
            "vary": {name: {"uniform": list(limits)} for name, limits in RANGES.items()},
            "design": {"kind": "sobol", "members": members},
            "solve": {"until": UNTIL, "rtol": tolerance, "atol": tolerance, "backend": backend},
            "record": {"outputs": self.outputs} | ({"times": self.saves} if self.saves else {}),
        }

    def slope(self, xp: Any, state: Any, affinity: Any, transmission: Any, recovery: Any) -> Any:
        """The vector field in NumPy or JAX, written apart from jmix."""
        susceptible, infected = state[: self.groups], state[self.groups :]
        supply = self.activity * (susceptible + infected)
        share, infected_share = supply / supply.sum(), self.activity * infected / supply.sum()
        unreserved = 1 - affinity @ share
        met = unreserved * (unreserved @ infected_share) / (unreserved @ share)
        new = transmission * self.activity * susceptible * (met + affinity @ infected_share)
        return xp.concatenate(
            [
                REMOVAL * (self.population - susceptible) - new + recovery * infected,
                new - (INFECTED_REMOVAL + recovery) * infected,
            ]
        )
