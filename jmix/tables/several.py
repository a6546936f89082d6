"""The error for a file that holds more than one table."""

from collections.abc import Mapping

from jmix.errors import InputError


class SeveralTables(InputError):
    """`choices` has each table's name, with the options of the reader that pick it."""

    def __init__(self, message: str, choices: Mapping[str, Mapping] | None = None) -> None:
        super().__init__(message)
        self.choices = choices or {}
