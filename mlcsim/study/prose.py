"""Numbers and lists as a study's sentences give them."""

from collections.abc import Sequence

from mlcsim.reports.wording import number


def rounded(value: float) -> str:
    """Return a change to about two digits."""
    size = abs(value)
    return number(value, 0 if size >= 10 else 1 if size >= 1 else 2)


def amount(text: str, unit: str) -> str:
    """Return the text of a number, followed by its unit."""
    if (text, unit) == ("1", "points"):
        return "1 point"
    return f"{text}%" if unit == "%" else f"{text} {unit}".strip()


def all_of(count: int, plural: str) -> str:
    """Return "both runs" or "all 3 runs"."""
    return f"both {plural}" if count == 2 else f"all {count} {plural}"


def listed(items: Sequence[str], last_word: str = "and") -> str:
    """Return "a", "a and b", or "a, b and c"."""
    if len(items) < 2:
        return "".join(items)
    return f"{', '.join(items[:-1])} {last_word} {items[-1]}"


def capitalised(text: str) -> str:
    """Return a text with its first letter raised, and the others as they are."""
    return text[:1].upper() + text[1:]
