"""The error for bad input, and help with wording it."""

import difflib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager


class InputError(ValueError):
    """A file, value or option cannot be used.

    The message says what is wrong and, where it can, in which file or beam and how to mend it. It
    is meant to be shown to the user as it is; the command line prints it and exits with status 2.
    A plan that breaks a machine's rules, or a delivery that misses its target, raises nothing:
    `verify` reports those. This is a `ValueError`, so code that catches that catches this too.

    Examples:
        >>> import mlcsim
        >>> try:
        ...     mlcsim.load_machine("halcion")
        ... except mlcsim.InputError as error:
        ...     print(error)
        'halcion' is neither a shipped machine nor a profile file. Did you mean 'halcyon'?
    """


def nearest(word: str, choices: Iterable[str]) -> str:
    """Return a sentence that offers the valid choices most like `word`, or lists them all."""
    valid = list(choices)
    # A word such as "truebeam" stands for every choice that it is the first part of.
    close = [choice for choice in valid if choice.startswith(f"{word.lower()}-")]
    if not close:
        close = difflib.get_close_matches(word.lower(), valid, n=1, cutoff=0.5)
    if not close:
        return f"Choose from: {', '.join(valid)}."
    return f"Did you mean {' or '.join(map(repr, close))}?"


@contextmanager
def located(place: object) -> Iterator[None]:
    """Put `place` (a file, a beam) in front of any InputError raised inside, unless it is there."""
    try:
        yield
    except InputError as error:
        if str(error).startswith(f"{place}: "):
            raise
        raise InputError(f"{place}: {error}") from None
