"""What a delivery must achieve to pass, besides breaking no rule."""

from typing import Annotated, Literal, Self

from pydantic import Field

from mlc_io.schema import Limit, NonNegative, Positive
from verifier.tracking.criteria import TrackingCriteria

Percent = Annotated[float, Field(ge=0, le=100)]

_USUAL_PATCH_PERCENT = 7.0


class Criteria(TrackingCriteria):
    """Pass criteria, applied to each beam. `inf` switches a limit off.

    Percentages of fluence are of the target's peak, but for those of the mean.

    Attributes:
        gamma_percent, gamma_distance_mm: The global gamma between the target's bixels.
        gamma_cutoff_percent: A bixel counts where either map is above this.
        gamma_reference: "achievable" ignores errors that this MLC cannot avoid; "target" does not.
        min_gamma_pass_percent: The share of the bixels that must pass.
        max_leaf_rms_mm: The worst leaf's RMS error with the beam on.
        max_mu_error_percent: Delivered against planned MU.
        max_error_percent: The largest error in any bixel; None for no limit.
        max_rms_error_percent: The RMS error over the rectangle that holds the target's fluence.
        dose_tolerance_percent: The share of the prescription by which a dose goal may be missed.
        max_delivery_time_s: The time of each beam; None for no limit.
        require_on_target: Whether a beam that is off target fails.
        planar_blur_mm: The sigma of the blur in the planar comparison.
        planar_gamma_percent, planar_gamma_distance_mm: The global gamma of that comparison.
        planar_cutoff_percent: A pixel counts where either map is above this.
        min_planar_gamma_pass_percent: The share of the pixels that must pass, to be on target.
        max_mean_error_percent: The error in mean fluence that is still on target.
        max_aim_error_deg: The error in a beam's mean gantry or collimator angle.
        sector_deg: The width of the sectors in which an arc is judged too.
        max_motion_error_percent: The change that the machine's motion makes to the mean fluence.
        max_unexplained_percent: The mean error beyond what the head and the levels explain.
        patch_percent, max_patch_mm2: No larger patch may fail the planar gamma at this percentage.
            None means 7, or more in proportion where `gamma_percent` is raised.

    Example:
        >>> Criteria(require_on_target=True, planar_gamma_percent=2).max_mean_error_percent
        2.0
    """

    gamma_percent: Positive = 3.0
    gamma_distance_mm: Annotated[float, Field(ge=0.01, le=50)] = 3.0
    gamma_cutoff_percent: Percent = 10.0
    gamma_reference: Literal["achievable", "target"] = "achievable"
    min_gamma_pass_percent: Percent = 95.0
    max_leaf_rms_mm: Limit = 1.5
    max_mu_error_percent: Limit = 1.0
    max_error_percent: NonNegative | None = None
    max_rms_error_percent: Limit = 10.0
    dose_tolerance_percent: Percent = 2.0
    max_delivery_time_s: NonNegative | None = None

    require_on_target: bool = False
    planar_blur_mm: Annotated[float, Field(ge=0, le=20)] = 2.0
    planar_gamma_percent: Positive = 3.0
    planar_gamma_distance_mm: Annotated[float, Field(ge=0.01, le=20)] = 2.0
    planar_cutoff_percent: Annotated[float, Field(ge=0, le=99)] = 10.0
    min_planar_gamma_pass_percent: Percent = 95.0
    max_mean_error_percent: Limit = 2.0
    max_aim_error_deg: Limit = 1.0
    sector_deg: Annotated[float, Field(ge=5, le=180)] = 30.0

    max_motion_error_percent: Limit = 3.0
    max_unexplained_percent: Limit = 3.0
    patch_percent: Positive | None = None
    max_patch_mm2: Limit = 15.0

    def strict(self) -> Self:
        """Return these criteria with `require_on_target` set."""
        return self.model_copy(update={"require_on_target": True})

    @property
    def bixel_gamma(self) -> tuple[float, float, float]:
        """The percentage, distance and cutoff of the gamma between bixels."""
        return self.gamma_percent, self.gamma_distance_mm, self.gamma_cutoff_percent

    @property
    def patch_tolerance_percent(self) -> float:
        """The percentage that applies to patches. Who forgives more in gamma forgives more here."""
        loosening = max(1.0, self.gamma_percent / Criteria().gamma_percent)
        return self.patch_percent or _USUAL_PATCH_PERCENT * loosening

    @property
    def plan_patch_percent(self) -> float:
        """The depth of a patch that fails a plan through the real head: 10 by default."""
        return 10.0 * self.patch_tolerance_percent / _USUAL_PATCH_PERCENT

    @property
    def tightens_gamma(self) -> bool:
        """Whether the gamma between bixels asks for more than it does by default."""
        default = Criteria()
        return (
            self.gamma_reference != default.gamma_reference
            or self.gamma_percent < default.gamma_percent
            or self.gamma_distance_mm < default.gamma_distance_mm
            or self.gamma_cutoff_percent < default.gamma_cutoff_percent
            or self.min_gamma_pass_percent > default.min_gamma_pass_percent
        )

    @property
    def tightens_rms(self) -> bool:
        """Whether the limit on the RMS error is below its default."""
        return self.max_rms_error_percent < Criteria().max_rms_error_percent
