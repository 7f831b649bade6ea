"""What a delivery must achieve to pass, besides breaking no rule."""

from collections.abc import Mapping
from functools import cache
from math import inf
from typing import Annotated, Any, Literal, Self

from pydantic import Field

from mlc_io.schema import Limit, Positive
from mlc_model.errors import located
from verifier.tracking.criteria import OFF, Ceiling, TrackingCriteria

Percent = Annotated[float, Field(ge=0, le=100)]

_MOTION_PATCH_PERCENT, _PLAN_PATCH_PERCENT, _IDEAL_PATCH_PERCENT = 7.0, 10.0, 1.5
_IDEAL_SHARE_OF_MEAN_LIMIT = 0.5

_HIGHER_IS_LOOSER = ("gamma_percent", "gamma_distance_mm", "gamma_cutoff_percent")
_PASS_RATES = ("min_gamma_pass_percent", "min_planar_gamma_pass_percent")


class Criteria(TrackingCriteria):
    """Pass criteria, applied to each beam. `inf` or "off" switches a limit off.

    Percentages of fluence are of the target's peak, but for those of the mean. The gamma and the
    RMS error between bixels decide only if one of their values is not the default.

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
        patch_percent, max_patch_mm2: No larger patch of the delivery may fail the planar gamma
            against the plan at this percentage. None means 7, or more in proportion where
            `gamma_percent` is raised. The depths for the plan against its map, 10, 7 and 1.5,
            scale with it.
        max_leaf_error_mm, max_leaf_p95_mm: The peak error of any leaf, and the 95th percentile.
        max_set_point_offset_mm: How far a log's set point for a leaf is from the plan.
        max_jaw_error_mm, max_gantry_error_deg, max_collimator_error_deg, max_couch_error_deg: The
            peak error of that axis. For every limit on an axis, None means the usual value for the
            kind of log, and no limit for a simulation.
        max_couch_offset_deg, max_couch_slip_mm: The couch's turn from the plan, and its slip.
        max_holds, max_held_s: How often and how long the beam is held; None for no limit.
        max_missing_mu_percent: Delivered against the MU that a log says were ordered.

    Examples:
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
    max_error_percent: Ceiling | None = None
    max_rms_error_percent: Limit = 10.0
    dose_tolerance_percent: Percent = 2.0
    max_delivery_time_s: Ceiling | None = None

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
    patch_percent: Limit | None = None
    max_patch_mm2: Limit = 15.0

    @classmethod
    def of(cls, given: "Criteria | Mapping[str, Any] | None") -> "Criteria":
        """Return `given` as criteria: itself, the defaults with a table's changes, or the defaults.

        Raises:
            InputError: If a key or a value of the table is wrong.
        """
        if isinstance(given, Criteria):
            return given
        with located("criteria"):
            return cls.parse(given or {})

    def strict(self) -> Self:
        """Return these criteria with `require_on_target` set."""
        return self.model_copy(update={"require_on_target": True})

    def to_dict(self) -> dict[str, Any]:
        """Return the criteria as JSON values, with "off" for a limit that is switched off."""
        return {key: OFF if value == inf else value for key, value in self}

    @property
    def warnings(self) -> list[str]:
        """Values that are valid, but are most likely a mistake."""
        rates = {key: getattr(self, key) for key in _PASS_RATES}
        return [
            f"{key} is {rate:g}, which lets nearly every point fail. It is in percent: "
            f"for {100 * rate:g}%, give {100 * rate:g}"
            for key, rate in rates.items()
            if 0 < rate <= 1
        ]

    @property
    def patch_tolerance_percent(self) -> float:
        """The depth of a patch in the delivery, or in a compensated plan.

        By default it scales with a raised `gamma_percent`.
        """
        loosening = max(1.0, self.gamma_percent / _default("gamma_percent"))
        return self.patch_percent or _MOTION_PATCH_PERCENT * loosening

    @property
    def plan_patch_percent(self) -> float:
        """The depth of a patch in a plan through the head: 10 by default."""
        return self.patch_tolerance_percent * _PLAN_PATCH_PERCENT / _MOTION_PATCH_PERCENT

    @property
    def ideal_patch_percent(self) -> float:
        """The depth of a patch in a plan through opaque leaves: 1.5 by default."""
        return self.patch_tolerance_percent * _IDEAL_PATCH_PERCENT / _MOTION_PATCH_PERCENT

    @property
    def ideal_mean_percent(self) -> float:
        """The limit on the mean error of a plan through opaque leaves: 1 by default."""
        return self.max_mean_error_percent * _IDEAL_SHARE_OF_MEAN_LIMIT

    @property
    def bixel_gamma(self) -> tuple[float, float, float]:
        """The percentage, distance and cutoff of the gamma between bixels."""
        return self.gamma_percent, self.gamma_distance_mm, self.gamma_cutoff_percent

    @property
    def tightens_gamma(self) -> bool:
        """Whether the gamma between bixels asks for more than it does by default."""
        return (
            self.gamma_reference != _default("gamma_reference")
            or any(map(self._is_lowered, _HIGHER_IS_LOOSER))
            or self._is_raised("min_gamma_pass_percent")
        )

    @property
    def tightens_rms(self) -> bool:
        """Whether the limit on the RMS error is below its default."""
        return self._is_lowered("max_rms_error_percent")

    @property
    def tightens_unexplained(self) -> bool:
        """Whether the limit on the unexplained mean error is below its default."""
        return self._is_lowered("max_unexplained_percent")

    @property
    def loosens_bixel_limits(self) -> bool:
        """Whether the gamma between bixels, the RMS or the unexplained mean forgives more."""
        keys = (*_HIGHER_IS_LOOSER, "max_rms_error_percent", "max_unexplained_percent")
        return any(map(self._is_raised, keys)) or self._is_lowered("min_gamma_pass_percent")

    @property
    def changes_bixel_limits(self) -> bool:
        """Whether the limits on the bixels decide, as they do once any is stricter or looser."""
        return self.tightens_gamma or self.tightens_rms or self.loosens_bixel_limits

    def _is_raised(self, key: str) -> bool:
        return bool(getattr(self, key) > _default(key))

    def _is_lowered(self, key: str) -> bool:
        return bool(getattr(self, key) < _default(key))


@cache
def _default(key: str) -> Any:
    return Criteria.model_fields[key].default
