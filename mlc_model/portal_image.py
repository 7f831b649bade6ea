"""A portal image: what an imaging panel (EPID) recorded of one beam."""

from dataclasses import dataclass, field
from datetime import datetime

import numpy as np

from mlc_model.arrays import Bools, Floats, assign, frozen, frozen_edges
from mlc_model.errors import InputError


@dataclass(frozen=True, eq=False)
class PortalImage:
    """An integrated MV image, in the collimator's axes and in mm at the isocentre.

    `read_image` returns one. It holds nothing about the patient. What the file does not state is
    None.

    Attributes:
        values: The signal as `[row, column]`, which rises with the dose. Row 0 is the most
            negative y.
        x_edges_mm, y_edges_mm: The ascending, evenly spaced edges of the columns and rows.
        calibrated: Whether the values are about MU at the isocentre. Raw counts have no scale.
        on_panel: Which pixels the panel covered; all by default. A turned image has empty corners,
            whose values are 0.
        positioned: False if the file did not say where the panel was, so that it is taken as centred.
        collimator_deg: The collimator angle. Without it, the axes are those of a collimator at 0.
        gantry_deg: The gantry angle; for an arc, usually its last.
        x_jaws_mm, y_jaws_mm: The jaws that the machine recorded.
        energy_mv: The nominal energy.
        plan_uid, beam_number: The plan and the beam that the image refers to.
        taken: When the image was acquired.
        notes: What the reader had to assume or mend.

    Raises:
        InputError: If a value is not finite, or the edges are uneven or do not fit the values.
    """

    values: Floats = field(repr=False)
    x_edges_mm: Floats = field(repr=False)
    y_edges_mm: Floats = field(repr=False)
    calibrated: bool = True
    on_panel: Bools = field(default_factory=lambda: np.ones((1, 1), bool), repr=False)
    positioned: bool = True
    collimator_deg: float | None = None
    gantry_deg: float | None = None
    x_jaws_mm: tuple[float, float] | None = None
    y_jaws_mm: tuple[float, float] | None = None
    energy_mv: float | None = None
    plan_uid: str | None = None
    beam_number: int | None = None
    taken: datetime | None = None
    notes: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        values = frozen(self.values, "the image", (None, None))
        rows, columns = values.shape
        x_edges = frozen_edges(self.x_edges_mm, "x_edges_mm", columns)
        y_edges = frozen_edges(self.y_edges_mm, "y_edges_mm", rows)
        if any(np.ptp(np.diff(edges)) > 1e-6 for edges in (x_edges, y_edges)):
            raise InputError("the edges of an image's pixels must be evenly spaced")
        if np.shape(self.on_panel) not in (values.shape, (1, 1)):
            raise InputError(f"on_panel must have the shape of the image, {values.shape}")
        assign(
            self,
            values=values,
            x_edges_mm=x_edges,
            y_edges_mm=y_edges,
            on_panel=np.broadcast_to(np.array(self.on_panel, bool), values.shape),
            notes=tuple(self.notes),
        )


def rotation(angle_deg: float) -> Floats:
    """Return the matrix that turns (x, y) anticlockwise, as seen from the source."""
    cos, sin = np.cos(np.radians(angle_deg)), np.sin(np.radians(angle_deg))
    return np.array([[cos, -sin], [sin, cos]])
