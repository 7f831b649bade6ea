"""The `[panel]` table of a profile: how a portal imager (EPID) sees the beam."""

from collections.abc import Callable
from typing import Annotated, Any, Self

from pydantic import Field, field_validator, model_serializer

from machine_profiles.energy import Energy
from mlc_io.schema import Positive, Settings

OFF_AXIS_STEP_MM = 20.0
"""The distance between the radii of `Panel.off_axis_ratios`."""

FURTHEST_AXIS_MM = 6.0
"""The beam's axis lies within this of the middle of a panel that counts as centred."""

MOST_JAW_LEAKAGE = 0.03

Share = Annotated[float, Field(ge=0, le=0.5)]
Ratio = Annotated[float, Field(ge=0.05, le=2)]
AxisPosition = Annotated[float, Field(ge=-FURTHEST_AXIS_MM, le=FURTHEST_AXIS_MM)]


class Panel(Settings):
    """The response of a portal imager. The defaults are those of a typical Varian panel at 6 MV.

    The image is the fluence, blurred by three Gaussians, times the gain, the off-axis ratio and the
    tilt. Only the prediction of an image uses these values. Lengths are at the isocentre.

    Attributes:
        energy: The beam that the panel was calibrated in, such as "6X". Empty means any.
        gain: The reading on the axis of a 10 x 10 cm field, in CU for 100 MU.
        off_axis_ratios: The response at 0, 20, 40... mm from the axis. The last holds further out.
        tilt: The change in response over 100 mm towards the gantry.
        core_mm: The sigma of the Gaussian that holds whatever the two others do not.
        halo_share, halo_mm, tail_share, tail_mm: The share and the sigma in x of each wider one.
        y_stretch: How much wider those two are in y. The upper jaws hide less of the head's scatter.
        dosimetric_gap_mm, transmission: The leaves' DLG and transmission as the panel sees them,
            which is lower than a chamber does. If left out, they are estimated from the machine's.
        tip_share: The share of the beam that passes the first 4 mm of a tip. It softens the tip's
            shadow, and leaves the DLG as it is.
        edge_leakage_mm: The leakage along each leaf edge, as the width of an open slit that passes
            as much. It is part of `transmission`.
        jaw_leakage: The share of the MU that reaches the panel beyond the outer leaves, where only
            a jaw shields it. It matters on a narrow MLC such as the HD120.
        axis_mm: Where the beam's axis lies, from the middle of an image that states no position:
            x, and y towards the gantry.
    """

    energy: str = ""
    gain: Positive = 1.0
    off_axis_ratios: Annotated[tuple[Ratio, ...], Field(min_length=1)] = (
        1.0, 1.0, 1.015, 1.03, 1.04, 1.055, 1.07,
    )  # fmt: skip
    tilt: Annotated[float, Field(ge=-0.2, le=0.2)] = 0.0
    core_mm: Annotated[float, Field(ge=0.2, le=5)] = 1.05
    halo_share: Share = 0.11
    halo_mm: Annotated[float, Field(ge=2, le=30)] = 10.0
    tail_share: Share = 0.2
    tail_mm: Annotated[float, Field(ge=20, le=200)] = 60.0
    y_stretch: Annotated[float, Field(ge=0.5, le=3)] = 1.5
    dosimetric_gap_mm: Annotated[float, Field(ge=-3, le=10)] | None = None
    transmission: Share | None = None
    tip_share: Share = 0.06
    edge_leakage_mm: Annotated[float, Field(ge=0, le=0.2)] = 0.015
    jaw_leakage: Annotated[float, Field(ge=0, le=MOST_JAW_LEAKAGE)] = 0.01
    axis_mm: tuple[AxisPosition, AxisPosition] | None = None

    @field_validator("energy", mode="before")
    @classmethod
    def _named_as_usual(cls, given: Any) -> str:
        return "" if given == "" else str(Energy.parse(given))

    @model_serializer(mode="wrap")
    def _only_stated(self, dump: Callable[[Self], dict[str, Any]]) -> dict[str, Any]:
        """TOML has no value for None, so such a key is left out."""
        return {key: value for key, value in dump(self).items() if value is not None}
