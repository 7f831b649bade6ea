"""A plan: beams of control points, the same whether a sequencer or a clinic made it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

from mlc_model.arrays import Floats, assign
from mlc_model.beam import POSITION_SLACK_MM, STILL_MM, Beam, Recipe
from mlc_model.display import Displayable
from mlc_model.layer import Layer, Leaf

# A plan's parts are imported with it.
__all__ = [
    "MOST_BEAMS_PRINTED",
    "POSITION_SLACK_MM",
    "STILL_MM",
    "Beam",
    "Layer",
    "Leaf",
    "Plan",
    "Recipe",
    "TreatmentUnit",
]

MOST_BEAMS_PRINTED = 10


@dataclass(frozen=True)
class TreatmentUnit:
    """The linac that a clinic's file names: its maker, its model and the clinic's name for it."""

    maker: str = ""
    model: str = ""
    name: str = ""

    def __str__(self) -> str:
        return " ".join(part for part in (self.maker, self.model, self.name) if part)


@dataclass(frozen=True, eq=False)
class Plan(Displayable):
    """A treatment plan, from a sequencer or from a clinic.

    Attributes:
        beams: The beams, in the order of delivery.
        machine: The profile that the plan was sequenced for, or the linac that its file names.
        notes: What a reader left out or assumed, and what a sequencer had to do.
        unit: The linac that a clinic's file names, in its parts. An export names it again for as
            long as `machine` is unchanged.
        label: The label of the RT Plan that it was read from, unless that names the patient.
        uid: That RT Plan's SOP instance UID.
        delivered: Whether this is what a machine or a simulation delivered of the plan with that
            label and UID. An export says so, and refers to that plan if it is the template.
    """

    beams: tuple[Beam, ...]
    machine: str = ""
    notes: tuple[str, ...] = ()
    unit: TreatmentUnit | None = None
    label: str = ""
    uid: str = ""
    delivered: bool = False

    def __post_init__(self) -> None:
        assign(self, beams=tuple(self.beams), notes=tuple(self.notes))

    def __repr__(self) -> str:
        count = "1 beam" if len(self.beams) == 1 else f"{len(self.beams)} beams"
        title = "Delivered plan" if self.delivered else "Plan"
        title += f" '{self.label}'" if self.label else ""
        lines = [f"{title} of {count} and {self.tnmu:.1f} MU"]
        if self.machine:
            lines[0] += f", for {self.machine}"
        lines += [f"  {beam}" for beam in self.beams[:MOST_BEAMS_PRINTED]]
        if len(self.beams) > MOST_BEAMS_PRINTED:
            lines.append(f"  and {len(self.beams) - MOST_BEAMS_PRINTED} more")
        return "\n".join([*lines, *(f"note: {note}" for note in self.notes)])

    def on_leaves(self, layer_edges_mm: Sequence[Floats]) -> Self:
        """Return the plan with a machine's leaf edges where its own are assumed; see `Layer`."""
        if not any(layer.edges_assumed for beam in self.beams for layer in beam.layers):
            return self
        return replace(self, beams=tuple(beam.on_leaves(layer_edges_mm) for beam in self.beams))

    @property
    def tnmu(self) -> float:
        """The total number of MU, with each beam counted once."""
        return sum(beam.total_mu for beam in self.beams)

    @property
    def fractions(self) -> dict[int, int | None]:
        """The number of fractions of each fraction group; None where the plan does not say."""
        fractions: dict[int, int | None] = {}
        for beam in self.beams:
            for group, count in beam.groups.items():
                if fractions.get(group) is None:
                    fractions[group] = count
        return dict(sorted(fractions.items()))
