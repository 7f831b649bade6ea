"""The error for bad input, and help with wording it."""

import difflib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager


class InputError(ValueError):
    """A file, value or option cannot be used. The message names the place and the remedy."""


def nearest(word: str, choices: Iterable[str]) -> str:
    """Return a sentence that offers the valid choices most like `word`, or lists them all."""
    valid = list(choices)
    close = [choice for choice in valid if choice.startswith(f"{word.lower()}-")]
    close = close or difflib.get_close_matches(word.lower(), valid, n=1, cutoff=0.5)
    if not close:
        return f"Choose from: {', '.join(valid)}."
    return f"Did you mean {' or '.join(map(repr, close))}?"


@contextmanager
def located(place: object) -> Iterator[None]:
    """Put `place` (a file, a beam) in front of any InputError raised inside."""
    try:
        yield
    except InputError as error:
        if str(error).startswith(f"{place}: "):
            raise
        raise InputError(f"{place}: {error}") from None
