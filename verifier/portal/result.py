"""The result of comparing a portal image with its prediction."""

from dataclasses import dataclass, field
from math import hypot, isinf
from typing import Any

from machine_profiles.machine import Machine
from mlc_model.arrays import Floats
from mlc_model.plan import Beam
from mlc_model.portal_image import PortalImage
from verifier.portal.criteria import ImageCriteria


@dataclass(frozen=True, eq=False)
class ImageComparison:
    """How a portal image agrees with its prediction. `print` gives the verdict and its reasons.

    Attributes:
        gamma_pass_percent: The share of the judged pixels that pass gamma.
        mean_error_percent: Their measured mean less the predicted one, in percent of that. It is
            None for raw counts.
        shift_mm, turn_deg: How far the measured field lies from the predicted one, in the
            collimator's x and y and anticlockwise. No more than the criteria allow was taken out.
        patch_mm2: The largest patch that fails gamma at the criteria's `patch_percent`.
        on_panel_percent: How much of the predicted field the panel caught.
        typical_panel: Whether the profile had no panel for this beam, so that a typical one was used.
        failures: Each criterion that was missed.
        caveats: A few words for each limit on what the verdict shows; `notes` explains them.
        notes: What was assumed, and what differs between the image's record and the beam.
        measured, predicted: The two images as `[y, x]`, in about MU; NaN where the panel ends.
        gamma: The gamma index up to 2, and NaN where a pixel is not judged.
        x_edges_mm, y_edges_mm: The edges of their 1 mm pixels, around the field.
        image, beam, machine: What was compared. The beam has the image's jaws.
        criteria: Those that were applied, with `max_shift_mm` filled in.
    """

    gamma_pass_percent: float
    mean_error_percent: float | None
    shift_mm: tuple[float, float]
    turn_deg: float
    patch_mm2: float
    on_panel_percent: float
    typical_panel: bool
    failures: tuple[str, ...]
    caveats: tuple[str, ...]
    notes: tuple[str, ...]
    measured: Floats = field(repr=False)
    predicted: Floats = field(repr=False)
    gamma: Floats = field(repr=False)
    x_edges_mm: Floats = field(repr=False)
    y_edges_mm: Floats = field(repr=False)
    image: PortalImage = field(repr=False)
    beam: Beam = field(repr=False)
    machine: Machine = field(repr=False)
    criteria: ImageCriteria = field(repr=False)

    @property
    def passed(self) -> bool:
        """Whether every criterion is met."""
        return not self.failures

    @property
    def by_shape(self) -> bool:
        """Whether the image holds raw counts, which were scaled to the prediction."""
        return not self.image.calibrated

    @property
    def summary(self) -> str:
        """The figures in one line, followed by the caveats."""
        criteria = self.criteria
        figures = [
            f"gamma {self.gamma_pass_percent:.1f}% at "
            f"{criteria.gamma_percent:g}%/{criteria.gamma_distance_mm:g} mm",
            f"shift {hypot(*self.shift_mm):.1f} mm",
            f"turn {self.turn_deg:z.1f} degrees",
        ]
        if self.mean_error_percent is not None:
            figures.insert(1, f"mean {self.mean_error_percent:+z.1f}%")
        return "; ".join((", ".join(figures), *self.caveats))

    def to_dict(self) -> dict[str, Any]:
        """Return the verdict and the figures as JSON values. A limit that is off is None."""
        limits = self.criteria.model_dump()
        return {
            "passed": self.passed,
            "beam": self.beam.number,
            "taken": self.image.taken.isoformat() if self.image.taken else None,
            "gamma_pass_percent": self.gamma_pass_percent,
            "mean_error_percent": self.mean_error_percent,
            "shift_mm": list(self.shift_mm),
            "turn_deg": self.turn_deg,
            "patch_mm2": self.patch_mm2,
            "on_panel_percent": self.on_panel_percent,
            "by_shape": self.by_shape,
            "typical_panel": self.typical_panel,
            "failures": list(self.failures),
            "notes": list(self.notes),
            "criteria": {key: None if isinf(limit) else limit for key, limit in limits.items()},
        }

    def __str__(self) -> str:
        lines = [f"{'PASS' if self.passed else 'FAIL'}  beam {self.beam.number}: {self.summary}"]
        lines += [f"failed: {failure}" for failure in self.failures]
        return "\n".join(lines + [f"note: {note}" for note in self.notes])
