"""Finding the two files of each DynaLog, which people rename.

A machine gives the files one name, after an A or a B for the bank. Nothing inside a file tells its
bank, and with the banks exchanged the field would be mirrored, so the names must still tell.
"""

import re
from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

from mlc_io.logs.dynalog import delivery_digest
from mlc_io.logs.stored import StoredFile
from mlc_model.errors import InputError

_OTHER_BANK = {"a": "b", "b": "a"}
_BANK_LETTER = re.compile(r"(?:^|[^a-z]|bank)([ab])(?![a-z])")
_LAST_CAPITAL = re.compile(r"(?<=[a-z])[AB](?=\.\w+$)")
_BANKS_UNKNOWN = (
    "the names of this DynaLog's two files do not tell their banks; start bank A's name with A, "
    "and bank B's with B"
)


class Pair(NamedTuple):
    """The files of one DynaLog.

    Attributes:
        bank_a, bank_b: The files. One that lacks its twin stands for both.
        problem: Why the pair cannot be read, if it cannot. This holds no name.
        by_content: Whether the names did not show that the two belong together.
    """

    bank_a: StoredFile
    bank_b: StoredFile
    problem: str = ""
    by_content: bool = False


class FolderOfPairs:
    """The DynaLog files of one folder.

    Names that differ only in a first A or B are paired first, then those that differ only in one
    such letter elsewhere, and last the files that record the same delivery.
    """

    def __init__(self, files: Sequence[StoredFile]) -> None:
        self._files = files
        self._by_name: dict[StoredFile, Pair] = {}
        for first_letter_only in (True, False):
            self._by_name |= _by_file(_by_name(self._single(), first_letter_only))
        self._listed = {(file.name, file.entry): file for file in files}

    def pair_of(self, file: StoredFile) -> Pair:
        """Return the pair of a file in this folder, by whatever path it was reached."""
        # A user of Windows or a Mac may type the name in another case than the folder has it.
        alike = (each for each in self._files if each.name.lower() == file.name.lower())
        listed = self._listed.get((file.name, file.entry)) or next(alike, file)
        return self._by_name.get(listed) or self._by_content.get(listed) or _alone(file)

    @cached_property
    def _by_content(self) -> dict[StoredFile, Pair]:
        return _by_file(_by_content(self._single()))

    def _single(self) -> list[StoredFile]:
        return [file for file in self._files if file not in self._by_name]


def missing_twin(pair: Pair) -> str | None:
    """Return the name that a machine would have given the file that a pair lacks, if it lacks one."""
    name = pair.bank_a.name
    other_bank = _OTHER_BANK.get(name[:1].lower())
    if pair.bank_a != pair.bank_b or not other_bank or _bank_in_name(pair.bank_a) == other_bank:
        return None
    return other_bank.upper() + name[1:]


def _by_file(pairs: list[Pair]) -> dict[StoredFile, Pair]:
    return {file: pair for pair in pairs for file in (pair.bank_a, pair.bank_b)}


def _by_name(files: list[StoredFile], first_letter_only: bool) -> list[Pair]:
    """Return the pairs whose names differ in one A or B, where neither file has another such twin."""
    by_name = defaultdict(list)
    for file in files:
        by_name[file.name.lower()].append(file)
    twins: dict[StoredFile, list[Pair]] = defaultdict(list)
    for file in files:
        name = file.name.lower()
        for at, letter in enumerate(name[:1] if first_letter_only else name):
            if letter != "a":
                continue
            others = by_name.get(f"{name[:at]}b{name[at + 1 :]}", [])
            # Where names differ only in the case of their letters, the exact one is meant.
            exact = [other for other in others if other.name[at + 1 :] == file.name[at + 1 :]]
            for other in exact or others:
                twins[file].append(Pair(file, other))
                twins[other].append(Pair(file, other))
    return [
        pair
        for file, (pair, *more) in twins.items()
        if file == pair.bank_a and not more and len(twins[pair.bank_b]) == 1
    ]


def _by_content(files: list[StoredFile]) -> list[Pair]:
    by_delivery = defaultdict(list)
    for file in files:
        try:
            by_delivery[delivery_digest(file.read())].append(file)
        except InputError:
            continue
    pairs = []
    for alike in by_delivery.values():
        if len(alike) != 2:
            continue
        if named := _by_name(alike, first_letter_only=False):
            pairs += named
            continue
        bank_a, bank_b = sorted(alike, key=_bank_in_name)
        banks = _bank_in_name(bank_a) + _bank_in_name(bank_b)
        # Two files of one bank are copies, and each lacks its twin.
        if banks not in ("aa", "bb"):
            pairs.append(Pair(bank_a, bank_b, "" if banks == "ab" else _BANKS_UNKNOWN, True))
    return pairs


def _bank_in_name(file: StoredFile) -> str:
    """Return "a" or "b" for a letter that stands apart or else at an end of the name, or "" for neither."""
    name = file.name.lower()
    letters = set(_BANK_LETTER.findall(name))
    if not letters:
        # "beamA" starts with one bank's letter and ends with the other's, so it tells neither.
        letters = {name[:1], *map(str.lower, _LAST_CAPITAL.findall(file.name))} & _OTHER_BANK.keys()
    return letters.pop() if len(letters) == 1 else ""


def _alone(file: StoredFile) -> Pair:
    missing = _OTHER_BANK.get(_bank_in_name(file), "").upper() or "other"
    return Pair(file, file, f"its {missing} file is missing; put it in the same folder")
