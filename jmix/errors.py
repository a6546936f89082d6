"""Errors that the user can mend."""

import difflib
import warnings
from collections.abc import Iterable


class InputError(ValueError):
    """Bad input. The message names the file or key, the cause and the remedy."""


class InputWarning(UserWarning):
    """Input that can be used, but may not be what was meant."""


def warn(message: str) -> str:
    """Give a warning, and its text for keeping."""
    warnings.warn(message, InputWarning, stacklevel=3)
    return message


def suggest(word: str, choices: Iterable[str]) -> str:
    """A sentence that offers the nearest choice, or all of them when none is near."""
    choices = list(choices)
    near = difflib.get_close_matches(word.lower(), choices, n=1)
    return f"Did you mean {near[0]!r}?" if near else f"Choose from: {', '.join(choices)}."
