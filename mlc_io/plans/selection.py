"""What a user can say about reading a plan: which beams to take, and MU that the file lacks."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Protocol, TypeVar

from mlc_model.arguments import checked_number
from mlc_model.arrays import assign
from mlc_model.errors import InputError
from mlc_model.plan import Beam

GivenMu = float | Mapping[int, float] | None


class Grouped(Protocol):
    """A beam, or one that is yet to be read."""

    @property
    def number(self) -> int: ...

    @property
    def groups(self) -> Mapping[int, int | None]: ...


AnyBeam = TypeVar("AnyBeam", bound=Grouped)


@dataclass(frozen=True)
class Selection:
    """The options of `read_plan`, which documents them."""

    beams: Collection[int] = ()
    fraction_groups: Collection[int] = ()
    mu: GivenMu = None
    as_segments: bool = False

    def __post_init__(self) -> None:
        if isinstance(self.mu, Mapping):
            assign(self, mu={beam: _checked_mu(mu) for beam, mu in self.mu.items()})
        elif self.mu is not None:
            assign(self, mu=_checked_mu(self.mu))

    def mu_for(self, beam: int) -> float | None:
        """Return the MU that were given for a beam whose file states none."""
        return self.mu.get(beam) if isinstance(self.mu, Mapping) else self.mu

    def require_mu_used(self, lacking: Collection[int]) -> None:
        """Refuse MU that none of the beams without MU would take, rather than ignore them."""
        if isinstance(self.mu, Mapping):
            unused = sorted(set(self.mu) - set(lacking))
            if unused:
                raise InputError(
                    f"MU are given for {listed(unused)}, but only a treatment beam whose file "
                    "states none can take them"
                )
        elif self.mu is not None and not lacking:
            raise InputError("the file states the MU of every beam; leave out --mu")

    def picked(self, beams: Sequence[AnyBeam]) -> tuple[list[AnyBeam], list[str]]:
        """Return the beams that were asked for, and notes on the others."""
        kept, notes = list(beams), []
        if self.fraction_groups:
            present = {group for beam in kept for group in beam.groups}
            notes += _left_out("fraction group", present, self.fraction_groups)
            kept = [beam for beam in kept if set(beam.groups) & set(self.fraction_groups)]
        if self.beams:
            notes += _left_out("beam", {beam.number for beam in kept}, self.beams)
            kept = [beam for beam in kept if beam.number in self.beams]
        return kept, notes

    def in_picked_groups(self, beam: Beam, groups: Mapping[int, int | None]) -> Beam:
        """Return the beam as a member of those of `groups` that were asked for."""
        first, *others = (
            (group, fractions)
            for group, fractions in groups.items()
            if not self.fraction_groups or group in self.fraction_groups
        )
        group, fractions = first
        return replace(beam, fraction_group=group, fractions=fractions, other_groups=tuple(others))


def listed(numbers: Iterable[int]) -> str:
    """Return "beam 1" or "beams 1, 2"."""
    distinct = [str(number) for number in dict.fromkeys(numbers)]
    return f"{'beam' if len(distinct) == 1 else 'beams'} {', '.join(distinct)}"


def by_beam(remarks: Iterable[tuple[int, str]]) -> list[str]:
    """Return a note for each different remark, headed by the numbers of the beams that drew it."""
    numbers = defaultdict(list)
    for number, remark in remarks:
        numbers[remark].append(number)
    return [f"{listed(beams)}: {remark}" for remark, beams in numbers.items()]


def _checked_mu(mu: object) -> float:
    return checked_number(mu, "the number of MU", 0, above=True)


def _left_out(noun: str, present: set[int], wanted: Collection[int]) -> list[str]:
    absent = sorted(set(wanted) - present)
    if absent:
        choices = ", ".join(map(str, sorted(present)))
        raise InputError(f"there is no treatment {noun} {absent[0]}; choose from {choices}")
    others = ", ".join(map(str, sorted(present - set(wanted))))
    return [f"left out: {noun} {others}, not picked"] if others else []
