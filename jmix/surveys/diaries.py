"""Who reported which contacts, and the contact tables that other such samples might have given.

One person's contacts are not independent: a teacher reports thirty children at once. Drawing each
cell of the table by itself would miss that, so the bootstrap draws whole participants.
"""

import dataclasses
from collections.abc import Iterator

import numpy as np
import scipy  # It loads its sparse matrices only when they are used.
from jaxtyping import Float, Int

# How many weights of resampled participants to hold at a time.
_BATCH = 2**22


@dataclasses.dataclass(frozen=True, eq=False)
class Diaries:
    """Each participant's group and weight, and the contacts that they had with each group."""

    group: Int[np.ndarray, "participant"]
    weight: Float[np.ndarray, "participant"]
    contacts: "scipy.sparse.csr_array"  # participant, group

    @property
    def size(self) -> int:
        return self.contacts.shape[1]

    def participants(self) -> Float[np.ndarray, "group"]:
        return np.bincount(self.group, minlength=self.size).astype(float)

    def counts(self) -> Float[np.ndarray, "group group"]:
        """Weighted mean contacts times participants. A group that has none has a missing row."""
        table = np.full((self.size, self.size), np.nan)
        for group, weight, contacts in self._by_group():
            table[group] = (weight * (len(weight) / weight.sum())) @ contacts
        return table

    def resampled(
        self, count: int, random: np.random.Generator
    ) -> Float[np.ndarray, "draw group group"]:
        """Tables as `counts` gives, from participants drawn again within their own groups.

        Drawing n of n would understate the variance by (n - 1) / n, so one fewer is drawn.
        """
        tables = np.full((count, self.size, self.size), np.nan)
        for group, weight, contacts in self._by_group():
            people = len(weight)
            step = max(_BATCH // people, 1)
            for start in range(0, count, step):
                chances = np.full(people, 1 / people)
                drawn = weight * random.multinomial(
                    max(people - 1, 1), chances, min(step, count - start)
                )
                drawn *= people / drawn.sum(axis=1, keepdims=True)
                tables[start : start + step, group] = drawn @ contacts
        return tables

    def regrouped(self, new_group: Int[np.ndarray, "group"]) -> "Diaries":
        """With each group renumbered, or joined to others."""
        moves = scipy.sparse.csr_array((np.ones(self.size), (np.arange(self.size), new_group)))
        return Diaries(new_group[self.group], self.weight, self.contacts @ moves)

    def _by_group(
        self,
    ) -> Iterator[tuple[int, Float[np.ndarray, "person"], "scipy.sparse.csr_array"]]:
        for group in np.unique(self.group):
            people = np.flatnonzero(self.group == group)
            yield group, self.weight[people], self.contacts[people]
