"""The fluence that a motion produces, through jaws, every MLC layer and the head's physics."""

from typing import Self

import numpy as np

from machine_profiles.lookup import MachineLike, load_machine
from machine_profiles.machine import Machine
from mlc_model.arguments import checked_number
from mlc_model.arrays import Floats
from mlc_model.beam_settings import BeamSettings
from mlc_model.errors import InputError
from mlc_model.fluence_map import Arc, FluenceMap
from mlc_model.leaf_physics import LeafPhysics
from mlc_model.limits import MAX_PIXELS
from mlc_model.plan import Beam, Plan
from simulator.aperture import Aperture, Box

__all__ = ["OPAQUE", "Aperture", "Box", "Head", "enclosing", "pixel_grid", "plan_fluence"]


class Head(LeafPhysics):
    """The leaves of a machine's head, as far as they change the fluence."""

    @classmethod
    def of(cls, machine: Machine | None, beam: Beam | BeamSettings | None = None) -> Self:
        """Return a machine's head at the energy of a beam, or opaque leaves for no machine."""
        if machine is None:
            return cls()
        mlc = machine.for_beam(beam).mlc
        return cls(mlc.transmission, mlc.tip_offset_mm, mlc.tongue_groove_mm)


OPAQUE = Head()


def plan_fluence(
    beam: Beam, pixel_mm: float = 1.0, machine: MachineLike | None = None
) -> FluenceMap:
    """Return a beam's fluence in the collimator's axes, on square pixels that cover all of it.

    Args:
        beam: A beam of a plan, or the `actual` beam of a delivery.
        pixel_mm: The side of a pixel, from 0.01 to 1000 mm. Each holds the exact mean over its area.
        machine: The machine whose transmission, leaf tips and tongue and groove apply, at the
            beam's energy. With none, the leaves are opaque. Jaws always are.

    Returns:
        The map in MU, with the beam's angles. An arc is summed over its gantry angles, but the
        map remembers the arc, so that `verify` can hold another arc against it sector by sector.

    Raises:
        InputError: If `beam` is not one beam, or the pixels are too small for the field.

    Examples:
        >>> import mlcsim
        >>> jaws = [[-10, 10], [-10, 10]]
        >>> plan_fluence(mlcsim.Beam([0, 50], x_jaws_mm=jaws, y_jaws_mm=jaws), 10).values.tolist()
        [[50.0, 50.0], [50.0, 50.0]]
    """
    if isinstance(beam, Plan):
        if len(beam.beams) != 1:
            raise InputError(
                f"plan_fluence takes one beam, and this plan has {len(beam.beams)}; "
                "pass plan.beams[0], or each beam in turn"
            )
        beam = beam.beams[0]
    if not isinstance(beam, Beam):
        raise InputError(
            f"plan_fluence takes a Beam, not a {type(beam).__name__}; pass plan.beams[0] "
            "or delivery.beams[0].actual"
        )
    pixel_mm = _checked_pixel_mm(pixel_mm)
    head = Head.of(None if machine is None else load_machine(machine), beam)
    aperture = Aperture(beam)
    x_edges, y_edges = pixel_grid(aperture.box(head), pixel_mm)
    values = aperture.fluence(x_edges, y_edges, head)
    turns = beam.is_arc or beam.collimator_path_deg is not None
    return FluenceMap(
        values,
        x_edges,
        y_edges,
        name=beam.name,
        gantry_deg=float(beam.gantry_deg[0]),
        collimator_deg=beam.collimator_deg,
        states_gantry=True,
        states_collimator=True,
        source_settings=beam.settings,
        arc=Arc(beam, head, float(values.sum()) * pixel_mm**2) if turns else None,
    )


def enclosing(boxes: list[Box], margin_mm: float = 0.0) -> Box:
    """Return the smallest box around some others, widened on every side."""
    x_lows, x_highs, y_lows, y_highs = zip(*boxes, strict=True)
    return (
        min(x_lows) - margin_mm,
        max(x_highs) + margin_mm,
        min(y_lows) - margin_mm,
        max(y_highs) + margin_mm,
    )


def pixel_grid(box: Box, pixel_mm: float) -> tuple[Floats, Floats]:
    """Return x and y edges at whole multiples of the pixel size that cover the box."""
    pixel_mm = _checked_pixel_mm(pixel_mm)
    first = np.floor(np.array(box[::2]) / pixel_mm + 1e-9)
    last = np.maximum(first + 1, np.ceil(np.array(box[1::2]) / pixel_mm - 1e-9))
    if np.prod(last - first) > MAX_PIXELS:
        raise InputError(f"pixels of {pixel_mm} mm give over {MAX_PIXELS} of them; use larger ones")
    return np.arange(first[0], last[0] + 1) * pixel_mm, np.arange(first[1], last[1] + 1) * pixel_mm


def _checked_pixel_mm(pixel_mm: object) -> float:
    is_text = isinstance(pixel_mm, str)
    return checked_number(pixel_mm, "the pixel size in mm", 0.01, 1000, lenient=not is_text)
