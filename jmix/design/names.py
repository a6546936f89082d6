"""The names that a design can set."""

import dataclasses
from collections.abc import Mapping

from jmix.design.schema import base_name
from jmix.models.base import Labels, Model
from jmix.parameters import Declared, Dims, find


@dataclasses.dataclass(frozen=True)
class Names:
    """A model's parameters, with the length and the labels of each dimension."""

    model: Model
    sizes: Mapping[str, int]
    labels: Labels

    def find(self, key: str) -> Declared:
        """The parameter that a key such as `recovery` or `activity[core]` sets."""
        return find(self.model, base_name(key))

    def dims(self, name: str, shape: tuple[int, ...]) -> Dims:
        """The dimensions of a parameter's value, or an error if it cannot have this shape."""
        return self.find(name).rule.dims(name, shape, self.sizes)
