"""The line at the head of a report that says what it is about, so that it can be filed.

It never holds a patient's details, nor the name of a file, which is often the patient's.
"""

from collections.abc import Iterable
from datetime import datetime

from machine_profiles.energy import Energy, EnergyLike
from mlc_model.beam_settings import STANDARD
from mlc_model.plan import Beam

Filing = list[tuple[str, str]]
"""Labels and texts, which `templates/base.html` shows when it is given them as `filing`."""


def filing(
    *,
    plan_label: str = "",
    plan_uid: str = "",
    machines: Iterable[str] = (),
    beams: Iterable[Beam] = (),
    recorded: Iterable[datetime | None] = (),
    energies: Iterable[EnergyLike] = (),
) -> Filing:
    """Return those facts that are known. The page itself adds the date on which it was written.

    Args:
        plan_label, plan_uid: As the plan's file gives them.
        machines: The names of the machines. Repeats are dropped.
        beams: The beams whose energies are listed.
        recorded: The times in the headers of logs or images, of which the range is shown.
        energies: Further energies to list, such as "10FFF".
    """
    facts = {
        "Plan": plan_label,
        "Plan UID": plan_uid,
        "Machine": _listed(machines),
        "Energy": _listed([*map(_energy_of, beams), *(_words(Energy.parse(e)) for e in energies)]),
        "Recorded": _period([moment for moment in recorded if moment]),
    }
    return [(label, text) for label, text in facts.items() if text]


def _listed(texts: Iterable[str]) -> str:
    return ", ".join(dict.fromkeys(text for text in texts if text))


def _words(energy: Energy) -> str:
    return f"{energy.mv:g} MV FFF" if energy.fff else f"{energy.mv:g} MV"


def _energy_of(beam: Beam) -> str:
    if beam.energy_mv is None:
        return "not stated"
    if beam.fluence_mode in (None, STANDARD):
        return f"{beam.energy_mv:g} MV"
    return f"{beam.energy_mv:g} MV {beam.fluence_mode}"


def _period(moments: list[datetime]) -> str:
    if not moments:
        return ""
    first, last = min(moments), max(moments)
    if first.date() == last.date():
        return f"{first:%Y-%m-%d %H:%M}"
    return f"{first:%Y-%m-%d} to {last:%Y-%m-%d}"
