"""What a portal image must achieve to pass."""

from math import inf
from typing import Annotated

from pydantic import Field

from mlc_io.schema import Limit, NonNegative, Positive, Settings


class ImageCriteria(Settings):
    """Pass criteria for `compare_image`. `inf` switches off a limit on the mean, a patch or the jaws.

    Percentages of the signal are of the prediction's peak, but for that of the mean.

    Attributes:
        gamma_percent, gamma_distance_mm: The global gamma, with the prediction as its reference.
        gamma_cutoff_percent: A pixel counts where either image is above this.
        min_gamma_pass_percent: The share of those pixels that must pass.
        max_mean_error_percent: The error in their mean. Raw counts cannot show one.
        max_shift_mm: The most that the image may be shifted to fit. None means 2 mm, or 3.5 mm if
            neither the image nor the profile says where the panel is.
        max_turn_deg: The most that it may be turned to fit, and that its collimator angle may
            differ from the beam's.
        patch_percent, max_patch_mm2: No larger patch may fail gamma at this percentage.
        max_jaw_difference_mm: The most that a jaw which the image records may differ from the
            beam's. By default a difference is only noted.
    """

    gamma_percent: Positive = 3.0
    gamma_distance_mm: Annotated[float, Field(ge=0.01, le=10)] = 2.0
    gamma_cutoff_percent: Annotated[float, Field(ge=1, le=90)] = 10.0
    min_gamma_pass_percent: Annotated[float, Field(ge=0, le=100)] = 95.0
    max_mean_error_percent: Limit = 2.0
    max_shift_mm: NonNegative | None = None
    max_turn_deg: NonNegative = 1.0
    patch_percent: Positive = 10.0
    max_patch_mm2: Limit = 25.0
    max_jaw_difference_mm: Limit = inf
