"""Fitting a profile to logs, and keeping only what makes its predictions no worse."""

import os
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from machine_profiles.lookup import MachineLike, load_machine
from machine_profiles.machine import Machine
from mlc_io.files import PathLike
from mlc_model.delivery import Delivery
from mlc_model.errors import InputError
from verifier.logs.calibration import delays, heavy_axes, leaf_response, speeds
from verifier.logs.calibration.finding import Finding, value_of
from verifier.logs.calibration.prediction import PredictionError, Recording, prediction_error
from verifier.logs.plan_match import on_machine

Logs = Delivery | Iterable[Delivery]

_STEPS = (
    leaf_response.lag_and_servo,
    speeds.dose_rates,
    speeds.top_speeds,
    leaf_response.leaf_acceleration,
    leaf_response.catching_up,
    heavy_axes.accelerations,
    delays.slow_start,
    delays.segment_delay,
    delays.stop_latency,
    heavy_axes.jaw_corners,
    heavy_axes.gantry_corners,
    heavy_axes.carriage_speed,
)
"""Each step sees the machine as those before it have left it."""

_NEVER_SHOWN = {
    "beam.start_latency_s": "a log cannot tell it from the segment delay",
    "mlc.carriage_acceleration_mm_s2": "times cannot tell it from the carriages' speed",
    "mlc.transmission": "it needs a dose measurement",
    "mlc.dosimetric_gap_mm": "it needs a dose measurement",
    "mlc.tongue_groove_mm": "it needs a dose measurement",
}
_MOST_BEAMS_REPLAYED = 24
"""Of more beams than this, an even spread is replayed to measure the errors."""


class Check(NamedTuple):
    """How well some logs are predicted by the profile that was given, and by the fitted one.

    `logs` are their places in the list of deliveries, from 0; any of `check` follow those.
    """

    logs: tuple[int, ...]
    before: PredictionError
    after: PredictionError


@dataclass(frozen=True)
class Calibration:
    """The result of `calibrate`.

    Attributes:
        machine: The fitted profile.
        findings: For each key that was looked at: its value, or None, and the reason.
        on_fitted: The errors on the logs that the values come from.
        on_kept_aside: The errors on the logs that were kept aside, or None if there were none.
        skipped: The places of the logs that hold no whole treatment beam, such as imaging logs.
    """

    machine: Machine
    findings: tuple[Finding, ...]
    on_fitted: Check | None = None
    on_kept_aside: Check | None = None
    skipped: tuple[int, ...] = ()

    @property
    def fitted(self) -> dict[str, float]:
        """The value of each key that the logs gave or confirmed."""
        return {f.key: f.value for f in self.findings if f.value is not None}

    @property
    def undetermined(self) -> dict[str, str]:
        """Why each of the other keys keeps its value."""
        return {f.key: f.basis for f in self.findings if f.value is None}


def calibrate(deliveries: Logs, machine: MachineLike, check: Logs | None = None) -> Calibration:
    """Fit a profile's lag, servo, speeds, accelerations, dose rate and delays to deliveries.

    What the deliveries do not show keeps the machine's value. So does any value that would make
    the predicted times or leaf positions worse, on the fitted logs or on those kept aside.
    Imaging logs are skipped.

    Args:
        deliveries: One or more, from `read_log` or `simulate`.
        machine: The profile to start from: a Machine, a shipped name or a path.
        check: Deliveries that only test the fit. By default, of the deliveries of each technique
            (static, dynamic, arc) the second is kept aside, and every third from there on. Give
            an empty list to fit on all.

    Raises:
        InputError: No delivery has a treatment beam with leaves, or one has other leaves than
            the machine.

    Examples:
        >>> import mlcsim
        >>> leaves = mlcsim.Layer([0, 10], [[0], [0]], [[20], [20]])
        >>> weak = mlcsim.load_machine("ideal", {"beam.max_dose_rate_mu_min": 450})
        >>> delivery = mlcsim.simulate(mlcsim.Plan([mlcsim.Beam([0, 50], [leaves])]), weak)
        >>> mlcsim.calibrate(delivery, "ideal").fitted
        {'beam.max_dose_rate_mu_min': 450.0}
    """
    start = load_machine(machine)
    given, for_check = _listed(deliveries), _listed(check)
    by_log = dict(enumerate(_recordings(log, start) for log in [*given, *for_check]))
    usable = [place for place, beams in by_log.items() if beams]
    aside = _kept_aside(by_log) if check is None else [p for p in usable if p >= len(given)]
    fitting = [place for place in usable if place not in aside]
    if not fitting:
        raise InputError(
            "there is no delivery with MU and leaves to calibrate on; imaging logs do not count"
        )

    findings = _estimate([beam for place in fitting for beam in by_log[place]], start)
    groups = [places for places in (fitting, aside) if places]
    samples = [_spread([beam for place in places for beam in by_log[place]]) for places in groups]
    before = [prediction_error(sample, start) for sample in samples]
    findings = _without_harm(findings, start, samples, before)
    fitted = _applied(findings, start)
    checks = [
        Check(tuple(places), error, prediction_error(sample, fitted))
        for places, sample, error in zip(groups, samples, before, strict=True)
    ]
    return Calibration(
        machine=fitted,
        findings=(*findings, *(Finding(key, None, why) for key, why in _NEVER_SHOWN.items())),
        on_fitted=checks[0],
        on_kept_aside=checks[1] if aside else None,
        skipped=tuple(place for place in by_log if place not in usable),
    )


def _listed(logs: Logs | PathLike | None) -> list[Delivery]:
    if logs is None:
        return []
    several = isinstance(logs, Iterable) and not isinstance(logs, str | os.PathLike)
    listed = list(logs) if several else [logs]  # type: ignore[arg-type]
    for log in listed:
        if not isinstance(log, Delivery):
            raise InputError(f"{log!r:.60} is not a delivery; read a log with mlcsim.read_log")
    return listed  # type: ignore[return-value]


def _recordings(log: Delivery, machine: Machine) -> list[Recording]:
    """Return the log's treatment beams that have leaves and MU, and that no interlock ended."""
    beams = [
        Recording(beam, log.period_s, log.absolute_mu)
        for beam in log.beams
        if beam.actual.layers
        and beam.actual.total_mu
        and not beam.interlock
        and not (beam.record and beam.record.imaging)
    ]
    if beams and log.from_log:
        # This refuses a log of other leaves.
        on_machine(log, machine)
    return beams


def _kept_aside(by_log: dict[int, list[Recording]]) -> list[int]:
    """Choose logs to keep aside, so that each technique is still among those that are fitted."""
    aside, seen = [], Counter[str]()
    for place, beams in by_log.items():
        if not beams:
            continue
        technique = " ".join(sorted({beam.technique for beam in beams}))
        seen[technique] += 1
        if seen[technique] % 3 == 2:
            aside.append(place)
    return aside


def _spread(recordings: list[Recording]) -> list[Recording]:
    return recordings[:: -(-len(recordings) // _MOST_BEAMS_REPLAYED)]


def _estimate(recordings: list[Recording], start: Machine) -> list[Finding]:
    """Run the steps. A later step's value for a key replaces an earlier one's reason for none."""
    findings: dict[str, Finding] = {}
    for step in _STEPS:
        for finding in step(recordings, _applied(findings.values(), start)):
            if finding.value is not None:
                findings[finding.key] = finding._replace(value=float(f"{finding.value:.3g}"))
            else:
                findings.setdefault(finding.key, finding)
    return list(findings.values())


def _applied(findings: Iterable[Finding], start: Machine) -> Machine:
    values = {finding.key: finding.value for finding in findings if finding.value is not None}
    return load_machine(start, {**values, "fitted": list(values)})


def _without_harm(
    findings: list[Finding],
    start: Machine,
    samples: Sequence[list[Recording]],
    before: Sequence[PredictionError],
) -> list[Finding]:
    """Withdraw values, the most harmful first, until no error is larger than it was.

    The values are tried together, since one that is right can do harm while another is wrong.
    """

    def harm(trial: list[Finding]) -> float:
        machine = _applied(trial, start)
        errors = (prediction_error(sample, machine) for sample in samples)
        return sum(new.excess_over(old) for new, old in zip(errors, before, strict=True))

    def withdrawn(suspect: Finding) -> list[Finding]:
        why = f"the logs suggest {suspect.value:g}, but that predicts them worse"
        return [Finding(f.key, None, why) if f is suspect else f for f in findings]

    left = harm(findings)
    while left > 0:
        changes = [f for f in findings if f.value not in (None, value_of(start, f.key))]
        trials = [withdrawn(suspect) for suspect in changes]
        left, findings = min(((harm(trial), trial) for trial in trials), key=lambda t: t[0])
    return findings
