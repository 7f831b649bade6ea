"""The `[panel]` table of a profile: how a portal imager (EPID) sees the beam."""

from typing import Annotated, Any

from pydantic import Field, SerializerFunctionWrapHandler, model_serializer

from mlc_io.schema import Positive, Settings

Share = Annotated[float, Field(ge=0, le=0.5)]


class Panel(Settings):
    """The response of a portal imager. The defaults are those of a typical panel at 6 MV.

    The image is the fluence, blurred by three Gaussians, times
    `gain * (1 + horn * (r / 100 mm)^2 + tilt * y / 100 mm)`. Here r is the distance from the axis,
    and y runs towards the gantry. Only the prediction of an image uses these values.

    Attributes:
        energy: The beam that the panel was calibrated in, such as "6X". Empty means any.
        gain: The image's reading for each MU, where 1 CU at the isocentre reads 100.
        horn, tilt: The change in response at 100 mm from the axis, and 100 mm towards the gantry.
        core_mm: The sigma of the Gaussian that holds whatever the two others do not.
        halo_share, halo_mm, tail_share, tail_mm: The share and the sigma of each wider Gaussian.
        dosimetric_gap_mm, transmission: The leaves' DLG and transmission as the panel sees them,
            which is lower than a chamber does. If left out, they are estimated from the machine's.
        tip_share: The share of the beam that passes the first 4 mm of a tip. It softens the tip's
            shadow, and leaves the DLG as it is.
        edge_leakage_mm: The leakage along each leaf edge, as the width of an open slit that passes
            as much. It is part of `transmission`.
    """

    energy: str = ""
    gain: Positive = 1.0
    horn: Annotated[float, Field(ge=-0.5, le=0.5)] = 0.0
    tilt: Annotated[float, Field(ge=-0.2, le=0.2)] = 0.0
    core_mm: Annotated[float, Field(ge=0.2, le=5)] = 0.9
    halo_share: Share = 0.13
    halo_mm: Annotated[float, Field(ge=2, le=30)] = 12.0
    tail_share: Share = 0.16
    tail_mm: Annotated[float, Field(ge=20, le=200)] = 60.0
    dosimetric_gap_mm: Annotated[float, Field(ge=-3, le=10)] | None = None
    transmission: Share | None = None
    tip_share: Share = 0.06
    edge_leakage_mm: Annotated[float, Field(ge=0, le=0.2)] = 0.015

    @model_serializer(mode="wrap")
    def _without_unset_leaves(self, dump: SerializerFunctionWrapHandler) -> dict[str, Any]:
        """TOML has no value for None, so such a key is left out."""
        return {key: value for key, value in dump(self).items() if value is not None}
