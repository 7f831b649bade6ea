"""Predicting a recorded beam from its set points alone, and how far off that prediction is."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from machine_profiles.lookup import load_machine
from machine_profiles.machine import Machine
from mlc_model.arrays import Floats, Ints, runs
from mlc_model.delivery import Activity, BeamDelivery
from mlc_model.log_record import LogFormat
from mlc_model.plan import Beam
from simulator.log_replay import followed
from simulator.processes import deliver
from verifier.logs.calibration.evidence import Windows, windows

_VARIAN_RATES_MU_MIN = np.array([*range(100, 601, 100), *range(800, 2401, 200)])
"""The dose rates that can be chosen on a Varian console."""
_NO_INTERLOCKS = {"overtravel_mm": np.inf, "max_retraction_mm": np.inf, "icc": False}
_MOVING_LEAF_MM = 1.0
_RECOVERY_S = 3.0
_THINNED_STEP_S = 0.5


@dataclass(frozen=True, eq=False)
class Recording:
    """One delivered beam, with what calibration works out from it.

    Attributes:
        beam: A logged or a simulated beam.
        period_s: The time between its samples.
        metered: Whether its MU are absolute.
    """

    beam: BeamDelivery
    period_s: float
    metered: bool

    @cached_property
    def windows(self) -> Windows:
        """The mean speeds over short stretches of the beam."""
        return windows(self.beam)

    @property
    def is_exact(self) -> bool:
        """Whether set points are recorded unrounded, so that their acceleration can be read."""
        return self.beam.record is None or self.beam.record.format == LogFormat.TRAJECTORY_LOG

    @property
    def knows_its_plan(self) -> bool:
        """Whether `beam.planned` is the plan itself, with the dose rate that it asked for."""
        return self.beam.record is None or self.beam.record.has_plan

    @property
    def by_gantry_angle(self) -> bool:
        """Whether its MU only stand for the angle turned."""
        return self.beam.record is not None and self.beam.record.by_gantry_angle

    @cached_property
    def technique(self) -> str:
        """One of "arc", "dynamic" and "static"."""
        if not self.beam.planned.is_dynamic:
            return "static"
        return "arc" if self.beam.planned.is_arc else "dynamic"

    @cached_property
    def top_rate_mu_min(self) -> float:
        """The highest dose rate that was kept up."""
        rates = self.windows.rate_mu_min[self.windows.steady]
        if not len(rates):
            return float(60 * (np.diff(self.beam.expected.mu) / self.period_s).max())
        # A mean, since a coarse meter makes a steady rate flicker between two values.
        return float(rates[rates >= 0.94 * np.quantile(rates, 0.99)].mean())

    @cached_property
    def plan(self) -> Beam:
        """The beam as a plan would state it: set points against MU, with no times of the log's."""
        beam = self.beam
        if beam.record is None:
            return beam.planned
        if self.knows_its_plan or self.technique == "static":
            plan = replace(beam.planned, time_s=None)
        else:
            samples = self._control_point_samples()
            mu = beam.expected.mu[samples]
            plan = beam.expected.with_axes(mu - mu[0], beam.expected.all_axes(samples))
        if self.knows_its_plan or beam.record.format != LogFormat.TRAJECTORY_LOG:
            return plan
        # A TrueBeam holds the rate that the plan asks for, wherever nothing else slows it.
        chosen = _VARIAN_RATES_MU_MIN[
            np.abs(_VARIAN_RATES_MU_MIN / self.top_rate_mu_min - 1) < 0.015
        ]
        return replace(plan, dose_rate_mu_min=float(chosen[0])) if len(chosen) else plan

    @cached_property
    def stalls_s(self) -> float:
        """The time lost to pauses that no plan foretells, with the slow restart after each."""
        beam, time_s, mu = self.beam, self.beam.time_s, self.beam.actual.mu
        pauses = [Activity.INTERRUPTION, Activity.GATED]
        if beam.record is not None:
            pauses.append(Activity.HOLD)
        rates = np.diff(mu) / np.maximum(np.diff(time_s), 1e-9)
        steps, lost_s, resumed = beam.timed_steps, 0.0, 0
        for first, last in runs(np.isin(beam.activity, pauses)):
            first = max(first, resumed)
            if not steps.start < first < last < steps.stop:
                continue
            usual = (mu[first] - np.interp(time_s[first] - 1, time_s, mu)) or rates.max()
            horizon = min(int(np.searchsorted(time_s, time_s[last] + _RECOVERY_S)), steps.stop - 1)
            resumed = last
            if self.technique == "arc":
                # The gantry has overrun, and the beam stutters until it is back.
                trickling = np.flatnonzero(rates[last:horizon] < usual / 4)
                resumed += int(trickling.max(initial=-1)) + 1
            lost_s += max(time_s[resumed] - time_s[first] - (mu[resumed] - mu[first]) / usual, 0.0)
        return float(lost_s)

    @property
    def time_s(self) -> float:
        """The delivery time, less its stalls."""
        return self.beam.delivery_time_s - self.stalls_s

    def at_its_rate(self, machine: Machine) -> Machine:
        """Return the machine with this beam's top dose rate, if it is an Elekta's, which varies."""
        if self.beam.record is None or self.beam.record.format != LogFormat.TRF:
            return machine
        machine = machine.for_beam(self.plan)
        return load_machine(machine, {"beam.max_dose_rate_mu_min": self.top_rate_mu_min})

    def predicted_time_s(self, machine: Machine) -> float:
        """Return the delivery time of `plan` on this machine."""
        plan, machine = self.plan, machine.for_beam(self.plan)
        if not self.metered:
            # MU in percent are scaled so that the top rate is the machine's. Those that stand for
            # the gantry angle are scaled so far down that they set no pace.
            scale = machine.beam.max_dose_rate_mu_min / self.top_rate_mu_min
            plan = replace(plan, mu=plan.mu * (scale / 10 if self.by_gantry_angle else scale))
        # The real machine did deliver this, so no rounded set point may trip an interlock here.
        layers = tuple(
            replace(one, left_mm=np.minimum(one.left_mm, one.right_mm)) for one in plan.layers
        )
        unbounded = machine.mlc.model_copy(update=_NO_INTERLOCKS)
        plan, machine = replace(plan, layers=layers), machine.model_copy(update={"mlc": unbounded})
        return deliver(plan, machine, []).delivery_time_s

    def time_error_percent(self, machine: Machine) -> float:
        """Return by how much the predicted time is too long."""
        return 100 * (self.predicted_time_s(machine) / self.time_s - 1)

    @cached_property
    def moving(self) -> tuple[Ints, Ints]:
        """The samples with the beam on, and the leaves that move in them. A static beam has none."""
        beam = self.beam
        samples = np.flatnonzero(beam.actual.beam_on & (beam.activity < Activity.TRAVEL)) + 1
        if self.technique == "static" or not len(samples):
            return np.zeros(0, np.int64), np.zeros(0, np.int64)
        set_points = beam.expected.axes(samples)[:, beam.expected.layout.leaves]
        return samples, np.flatnonzero(np.ptp(set_points, axis=0) > _MOVING_LEAF_MM)

    def leaf_misses_mm(self, machine: Machine) -> Floats:
        """Return the predicted less the recorded position of each moving leaf at each sample."""
        samples, leaves = self.moving
        if not len(leaves):
            return np.zeros(0)
        predicted = followed(self.beam.expected, machine)[samples][:, leaves]
        return (predicted - self.beam.actual.axes(samples)[:, leaves]).ravel()

    def _control_point_samples(self) -> Ints:
        """Return the samples to take as control points.

        Rounded set points jitter, which a controller would have to chase. So of those only the
        samples are taken at which the log passes a control point, or else two a second.
        """
        assert self.beam.record is not None
        steps, points = self.beam.timed_steps, self.beam.record.control_point
        samples = np.arange(steps.start, steps.stop)
        if not self.is_exact:
            passed = (
                np.zeros(0, np.int64) if points is None else np.flatnonzero(np.diff(points)) + 1
            )
            passed = passed[(steps.start < passed) & (passed < steps.stop)]
            every = max(1, round(_THINNED_STEP_S / self.period_s))
            samples = passed if len(passed) else samples[::every]
        return np.union1d(samples, [steps.start, steps.stop])


@dataclass(frozen=True)
class PredictionError:
    """How far a profile's predictions are from some recorded beams.

    Attributes:
        time_percent: The mean error of the delivery time, without sign.
        leaf_rms_mm: The RMS error of moving leaves with the beam on, or None if none moved.
    """

    time_percent: float
    leaf_rms_mm: float | None

    def excess_over(self, other: "PredictionError") -> float:
        """Return how much worse this is, in hundredths of a percent and thousandths of a mm.

        An error that grows by less than half of one of those, its last digit shown, counts as 0.
        """
        time = 100 * (self.time_percent - other.time_percent)
        leaves = 1000 * ((self.leaf_rms_mm or 0.0) - (other.leaf_rms_mm or 0.0))
        return sum(growth for growth in (time, leaves) if growth >= 0.5)


def prediction_error(recordings: Sequence[Recording], machine: Machine) -> PredictionError:
    """Return the machine's error on these beams."""
    time_percent = np.mean([abs(each.time_error_percent(machine)) for each in recordings])
    misses_mm = np.concatenate([each.leaf_misses_mm(machine) for each in recordings])
    leaf_rms_mm = float(np.sqrt(np.mean(misses_mm**2))) if len(misses_mm) else None
    return PredictionError(float(time_percent), leaf_rms_mm)
