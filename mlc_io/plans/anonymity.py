"""Keeping a patient's name and numbers out of the free text that is taken from a plan."""

import re
import unicodedata
from collections.abc import Iterable

_WORD = re.compile(r"[^\W_]+")
_LETTERS_OR_DIGITS = re.compile(r"[^\W\d_]+|\d+")
_LONG_NUMBER = re.compile(r"[1-9]\d{4,}")
_UID = re.compile(r"[0-9.]{1,64}")
_SPELT_OUT = str.maketrans({"ä": "ae", "ö": "oe", "ü": "ue", "ø": "oe", "å": "aa"})
_SHORTEST_TELLING_PART = 4
"""A shorter word turns up inside a machine's name by chance, as Li does in Clinac."""
_SHORTEST_TELLING_NUMBER = 6
"""A shorter number turns up among the digits of a UID by chance."""


class Identifiers:
    """The words that identify a patient, in the spellings in which they might be typed."""

    def __init__(self, texts: Iterable[str]) -> None:
        self._words: set[str] = set()
        for text in texts:
            folded = unicodedata.normalize("NFKC", text).casefold()
            for spelling in (folded, folded.translate(_SPELT_OUT)):
                for word in _WORD.findall(_plain(spelling)):
                    # An initial tells nothing, but one Chinese or Korean character is a whole name.
                    if len(word) > 1 or unicodedata.east_asian_width(word) == "W":
                        self._words.add(word)
                    if len(word.lstrip("0")) >= _SHORTEST_TELLING_PART:
                        self._words.add(word.lstrip("0"))
                    # People leave out the letters before a patient's number.
                    self._words.update(_LONG_NUMBER.findall(word))

    def screen_typed(self, text: str) -> str:
        """Return text that was typed for this plan, or "" if it holds an identifier, whole or cut."""
        plain = _plain(text)
        if any(word in plain for word in self._words):
            return ""
        joined = "".join(_WORD.findall(plain))
        parts = [
            part
            for part in _LETTERS_OR_DIGITS.findall(plain)
            if len(part) >= _SHORTEST_TELLING_PART
        ]
        for word in self._words:
            if len(word) > _SHORTEST_TELLING_PART and word in joined:
                return ""
            # A beam's name is short, so a patient's name is cut off, and a number cut at either end.
            if any(part in word if part.isdigit() else word.startswith(part) for part in parts):
                return ""
        return text

    def screen_uid(self, uid: str) -> str:
        """Return a UID, or "" if it was built from the patient's number or holds more than digits."""
        if not _UID.fullmatch(uid):
            return ""
        parts = uid.split(".")
        for word in self._words:
            if len(word) >= _SHORTEST_TELLING_NUMBER and word in uid:
                return ""
            if len(word) > _SHORTEST_TELLING_PART and word in parts:
                return ""
        return uid

    def screen_machine(self, text: str) -> str:
        """Return a machine's name or model, or "" if it holds an identifier other than by chance."""
        plain = _plain(text)
        inside = [word for word in self._words if word in plain]
        whole_words = _WORD.findall(plain)
        for word in inside:
            if word in whole_words or len(word) >= _SHORTEST_TELLING_PART or not word.isascii():
                return ""
        return "" if len(inside) > 1 else text


def _plain(text: str) -> str:
    """Return text in small letters and without accents."""
    letters = unicodedata.normalize("NFKD", text.casefold())
    bare = "".join(letter for letter in letters if not unicodedata.combining(letter))
    return unicodedata.normalize("NFC", bare)
