"""The errors and the warning that wfhub raises on purpose."""

import difflib
import warnings
from collections.abc import Iterable


class WfhubError(Exception):
    """A failure whose message names the cause and the way out."""


class InputError(WfhubError, ValueError):
    """The request was wrong, and was refused before any expensive work."""


class WfhubWarning(UserWarning):
    """The work goes on, but the result deserves a second look."""


def warn(message: str) -> None:
    warnings.warn(message, WfhubWarning, stacklevel=3)


def suggest(word: str, choices: Iterable[str]) -> str:
    """A sentence, with a leading space, that offers the nearest choice; empty if none is near."""
    nearest = difflib.get_close_matches(word, list(choices), n=1)
    return f" Did you mean '{nearest[0]}'?" if nearest else ""


def quoted(text: str, limit: int = 60) -> str:
    """A user's text, shortened and with control characters escaped, for a message."""
    return repr(text if len(text) <= limit else text[:limit] + "...")


def printable(text: str, limit: int = 2000) -> str:
    """A stranger's text on one line, with nothing in it that a terminal would obey."""
    return "".join(char if char.isprintable() else " " for char in text[:limit])
