"""How much of a planar error the head, the leaf width and the levels explain, and what causes it."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from mlc_model.arrays import Bools, Floats
from mlc_model.fluence_map import FluenceMap, subdivided
from mlc_model.plan import STILL_MM, Beam
from simulator.fluence import OPAQUE, Aperture, Head
from verifier.fluence.exact_plans import surplus_of_compensated_plan
from verifier.fluence.fitted_target import FittedTarget
from verifier.fluence.patches import Patch, gross_patch, wrong_patch
from verifier.fluence.planar import PlanarComparison

MOST_MU_OVER_LEAST = 4.0
"""Leakage is forgiven for up to this many times the least MU. Xia and Verhey's method nears it."""

_WIDEST_BIXEL_MM = 20.0


class Allowance:
    """The steps from a target to a plan's fluence through the head, on the planar grid.

    Args:
        planar: The delivered fluence against the target.
        plan: The planned beam.
        fit: The target on the leaf rows and in the plan's levels.
        head: The machine's head.
        needed_mu: The least MU in which the machine could deliver the fitted target.
    """

    def __init__(
        self,
        planar: PlanarComparison,
        plan: Aperture,
        fit: FittedTarget,
        head: Head,
        needed_mu: float,
    ) -> None:
        self._planar, self._plan, self._fit, self._head = planar, plan, fit, head
        self._needed_mu = needed_mu
        self._stratified = self._blur(fit.stratified.resampled(*planar.grid).values)
        self._opaque = self._through(plan, OPAQUE)
        self._grooveless = self._through(plan, replace(head, tongue_groove_mm=0.0))
        self.planned = self._through(plan, head)
        """The plan's blurred fluence through the head."""

    @property
    def unexplained_mean_percent(self) -> float:
        """How far the mean error lies outside the range that is explained; 0 within it."""
        planar = self._planar
        least, most = (planar.share_percent(end - planar.reference) for end in self._extremes)
        error = planar.mean_error_percent
        beyond = error - float(np.clip(error, min(least, most, 0.0), max(least, most, 0.0)))
        if error <= 0 or not planar.mean_is_off:
            return beyond
        surplus = surplus_of_compensated_plan(self._plan, self._fit.stratified, self._head)
        return max(beyond, min(error, surplus))

    def unexplained_patch(self) -> Patch | None:
        """Return a patch that is plainly wrong beside the nearest fluence that is explained."""
        planar, (coldest, hottest) = self._planar, self._extremes
        low = np.minimum(planar.reference, coldest)
        high = np.maximum(np.maximum(planar.reference, self._stratified), hottest)
        find = gross_patch if planar.on_target else wrong_patch
        patch = find(planar.against(np.clip(planar.delivered, low, high)))
        if patch and self._plan.beam.is_dynamic:
            # Some methods for moving leaves aim only at each bixel's mean. That may put them off
            # target, but it is no fault of one leaf.
            ripple = self._ripple_within_bixels()
            low, high = low + np.minimum(ripple, 0.0), high + np.maximum(ripple, 0.0)
            patch = find(planar.against(np.clip(planar.delivered, low, high)))
        return patch

    def main_cause(self) -> str:
        """Return the key of `CAUSE_NAMES` that does most to put the fluence off target."""
        planar, causes = self._planar, self._causes_left_over()
        if planar.mean_is_off:
            direction = np.sign(planar.mean_error_percent) * (
                planar.field if planar.field.any() else planar.judged
            )
        else:
            direction = np.sign(planar.delivered - planar.reference) * planar.failing
        return max(causes, key=lambda cause: float((causes[cause] * direction).sum()))

    @cached_property
    def _extremes(self) -> tuple[Floats, Floats]:
        """The fluence of a faultless plan that makes up for leakage and tips, and one that does not.

        Both keep their tongue-and-groove loss. The head's effects are the plan's own, but they must
        not grow with its faults: so MU that are too many for the map, by scale, by waste or with
        every leaf shut, earn no allowance.
        """
        beam, planar = self._plan.beam, self._planar
        grooveless, through_head = self._grooveless, self.planned
        shut = _shut_steps(beam)
        if shut.any():
            beam = replace(beam, mu=np.append(0.0, np.cumsum(np.diff(beam.mu) * ~shut)))
            working = Aperture(beam)
            grooveless = self._through(working, replace(self._head, tongue_groove_mm=0.0))
            through_head = self._through(working, self._head)
        scale = planar.share_percent(self._opaque) / (planar.share_percent(self._stratified) or 1.0)
        waste = beam.total_mu / (MOST_MU_OVER_LEAST * self._needed_mu or 1.0)
        excess = max(1.0, scale, waste)
        return (
            self._stratified + (through_head - grooveless) / excess,
            self._stratified + (through_head - self._opaque) / excess,
        )

    def _ripple_within_bixels(self) -> Floats:
        """Return the plan's opaque fluence less its mean over each bixel, or 20 mm of a wider one."""
        rows = self._fit.on_rows
        x, y = (subdivided(edges, _WIDEST_BIXEL_MM) for edges in (rows.x_edges_mm, rows.y_edges_mm))
        means = FluenceMap(self._plan.fluence(x, y), x, y).resampled(*self._planar.grid).values
        inside = FluenceMap(np.ones((1, 1)), x[[0, -1]], y[[0, -1]]).resampled(*self._planar.grid)
        return self._blur(self._plan.fluence(*self._planar.grid) * inside.values - means)

    def _causes_left_over(self) -> dict[str, Floats]:
        """Return the error by cause, less what the sequencer made up for on purpose."""
        planar = self._planar
        on_rows = self._blur(self._fit.on_rows.resampled(*planar.grid).values)
        with_transmission = self._through(self._plan, Head(self._head.transmission))
        causes = {
            "transmission": with_transmission - self._opaque,
            "leaf_tips": self._grooveless - with_transmission,
            "tongue_groove": self.planned - self._grooveless,
            "stratification": self._stratified - on_rows,
            "resampling": on_rows - planar.reference,
        }
        departure = self._opaque - self._stratified
        for cause, error in causes.items():
            made_up = np.clip(-departure, np.minimum(error, 0.0), np.maximum(error, 0.0))
            causes[cause] = error - made_up
            departure = departure + made_up
        return {**causes, "sequencer": departure, "dynamics": planar.delivered - self.planned}

    def _through(self, aperture: Aperture, head: Head) -> Floats:
        return self._blur(aperture.fluence(*self._planar.grid, head))

    def _blur(self, values: Floats) -> Floats:
        return self._planar.grid.blur(values, self._planar.criteria)


def _shut_steps(beam: Beam) -> Bools:
    """Return the steps that give MU while every pair of some layer stays shut."""
    shut = np.zeros(len(beam.mu) - 1, bool)
    for layer in beam.layers:
        closed = (layer.right_mm - layer.left_mm).max(axis=1) <= STILL_MM
        shut |= closed[:-1] & closed[1:]
    return shut & beam.beam_on
