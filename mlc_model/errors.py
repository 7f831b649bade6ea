"""The error for bad input, and help with wording it."""

import difflib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager


class InputError(ValueError):
    """A file, value or option cannot be used. The message names the place and the remedy."""


def nearest(word: str, choices: Iterable[str]) -> str:
    """Return a sentence that offers the valid choice most like `word`, or lists them all."""
    valid = list(choices)
    close = difflib.get_close_matches(word.lower(), valid, n=1, cutoff=0.5)
    return f"Did you mean '{close[0]}'?" if close else f"Choose from: {', '.join(valid)}."


@contextmanager
def located(place: object) -> Iterator[None]:
    """Put `place` (a file, a beam) in front of any InputError raised inside."""
    try:
        yield
    except InputError as error:
        if str(error).startswith(f"{place}: "):
            raise
        raise InputError(f"{place}: {error}") from None
