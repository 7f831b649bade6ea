"""Reading Varian trajectory logs, which TrueBeam, Edge, Halcyon and Ethos machines write."""

import struct
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from mlc_io.logs import trajectory_format as fmt
from mlc_io.logs.beams import BeamStart, beams_of
from mlc_io.logs.meter import cumulative, without_creep
from mlc_io.logs.track import BeamNeverOnError, Track, from_varian_scale, layout_of
from mlc_io.logs.trajectory_format import ACTUAL, EXPECTED, Code
from mlc_model.angles import apart_deg, signed_deg
from mlc_model.arrays import Floats, Ints
from mlc_model.axes import Axis
from mlc_model.compiled import kernel
from mlc_model.delivery import Activity, BeamDelivery, Delivery
from mlc_model.errors import InputError
from mlc_model.limits import MAX_BEAM_TIME_S, MAX_POSITION_MM
from mlc_model.log_record import CouchErrors, LogFormat, LogRecord

LAYERS_ASSUMED = (
    "each bank of this Halcyon log is taken to list the 28 leaves of its distal layer and then "
    "the 29 of its proximal one; its plan would settle that"
)
COUCH_ASSUMED = (
    "this log's scale may give the couch angle as 360 less IEC 61217's; it is taken as it stands, "
    "and its plan would settle that"
)

_NEEDED = {Code.COLLIMATOR, Code.GANTRY, Code.MU, Code.DOSE_SERVO, Code.MLC}
_MOST_IMAGING_MU = 10.0
"""A port image takes 1 or 2 MU. Much more than that is judged, whatever the table says."""

_COUCH_SHIFTS = (Code.COUCH_VERTICAL, Code.COUCH_LONGITUDINAL, Code.COUCH_LATERAL)
_COUCH_TILTS = (Code.COUCH_PITCH, Code.COUCH_ROLL)
_NOTED_COUCH_OFFSET_MM = 2.0

_LEAST_PAUSE_S = 0.2
"""The clock is a 32-bit float, so by evening its steps are uneven by about 0.01 s."""
_DAY_S = 86_400

_METER_NOISE_MU = 0.05
_LARGEST_VALUE = 1e6
_IMPOSSIBLE_VALUE = "the log is damaged: a sample holds a value that no axis can have"

Samples = dict[int, np.ndarray]
"""For each axis code, its values as `[sample, part, expected or actual]`."""


class _SubBeam(NamedTuple):
    """`control_point` is the one at which the sub-beam before this one ends."""

    control_point: int
    mu: float


class _Header(NamedTuple):
    period_s: float
    widths: dict[int, int]
    scale: int
    truncated: bool
    samples: int
    model: int
    sub_beams: list[_SubBeam]
    first_sample_at: int

    @property
    def sample_bytes(self) -> int:
        return 8 * sum(self.widths.values())

    @property
    def checksum_at(self) -> int:
        return self.first_sample_at + self.samples * self.sample_bytes


def delivery_from_trajectory_log(data: bytes) -> Delivery:
    """Return a beam for each sub-beam. No text in the file is read, so no name can leak."""
    header = _header(data)
    samples = _samples(data, header)
    ordered_mu = sum(sub_beam.mu for sub_beam in header.sub_beams)
    if header.samples < 2 or np.ptp(_values(samples, Code.MU)[ACTUAL]) < _METER_NOISE_MU:
        raise BeamNeverOnError(ordered_mu)
    samples, unsampled_s = _with_pauses(samples, header.period_s)
    track = _track(samples, header, unsampled_s)
    if track.mu[-1] <= 0:
        raise BeamNeverOnError(ordered_mu)

    notes = []
    if header.truncated:
        notes.append(
            "the machine marked this log as truncated; the delivery went on, and only these "
            f"{track.mu[-1]:.1f} MU of the {ordered_mu:.1f} ordered are on record"
        )
    end = header.checksum_at
    if data[end : end + 2] != fmt.checksum(memoryview(data)[:end]):
        notes.append(
            "the log's checksum does not match: it was edited or damaged after it was written"
        )
    if (spare_bytes := len(data) - end - 2) >= header.sample_bytes:
        notes.append(f"the file has {spare_bytes} bytes after the log's end, which were not read")
    first_reading_mu = float(samples[Code.MU][0, 0, EXPECTED])
    starts = _beam_starts(track, header, first_reading_mu, samples)
    if resumed_mu := starts[0].record.start_mu:
        notes.append(f"the log takes up its first beam at {resumed_mu:.1f} MU")
    offset_mm = max(start.record.couch.offset_mm if start.record.couch else 0 for start in starts)
    if offset_mm > _NOTED_COUCH_OFFSET_MM:
        notes.append(
            f"the couch stood {offset_mm:.0f} mm from its set point; that is not judged, since "
            "QA beams are given wherever the couch is"
        )
    beams = beams_of(track, starts)
    notes += _remarks(beams)
    return Delivery(beams, header.period_s, from_log=True, notes=tuple(notes))


def _remarks(beams: Sequence[BeamDelivery]) -> Iterator[str]:
    """Yield a note on each pause in the clock, and on what had to be assumed."""
    for beam in beams:
        steps = beam.timed_steps
        is_paused = beam.activity[steps] == Activity.INTERRUPTION
        if paused_s := float(np.diff(beam.time_s)[steps] @ is_paused):
            which = f"beam {beam.planned.number}" if len(beams) > 1 else "the beam"
            yield f"the log's clock shows that {which} was paused for {paused_s:.1f} s"
    if len(beams[0].actual.layers) == 2:
        yield LAYERS_ASSUMED
    if any(couch_is_in_doubt(beam) for beam in beams):
        yield COUCH_ASSUMED


def couch_is_in_doubt(beam: BeamDelivery) -> bool:
    """Tell whether a logged beam's couch angle could be 360 less what it reads, and that differs."""
    couch_deg = beam.actual.angle_deg(Axis.COUCH)
    may_be_mirrored = beam.record is not None and beam.record.couch_may_be_mirrored
    return may_be_mirrored and bool(apart_deg(couch_deg, -couch_deg).max() > 1)


def _with_pauses(samples: Samples, period_s: float) -> tuple[Samples, Floats | None]:
    """Return the samples, and the time up to each in which the log's clock ran on without any.

    The last sample before a pause is repeated at its end, so that the pause is a step of its own.
    """
    if Code.CLOCK not in samples:
        return samples, None
    with np.errstate(invalid="ignore"):
        steps_s = np.diff(samples[Code.CLOCK][:, 0, EXPECTED].astype(np.float64)) % _DAY_S
    # A clock that does not keep time with the samples tells nothing, nor does one that is set back.
    if not abs(np.median(steps_s) - period_s) < period_s:
        return samples, None
    before = np.flatnonzero((steps_s > _LEAST_PAUSE_S + period_s) & (steps_s < MAX_BEAM_TIME_S))
    if not len(before):
        return samples, None
    order = np.insert(np.arange(len(steps_s) + 1), before + 1, before)
    # The repeated sample stands for one period of the pause.
    unsampled_s = np.insert(np.zeros(len(steps_s) + 1), before + 1, steps_s[before] - 2 * period_s)
    return {code: values[order] for code, values in samples.items()}, np.cumsum(unsampled_s)


def _header(data: bytes) -> _Header:
    try:
        version = float(data[16:32].split(b"\0")[0])
        header_bytes, period_ms, axes = struct.unpack_from("<3i", data, 32)
        table = struct.unpack_from(f"<{2 * axes + 5}i", data, 44)
        scale, sub_beam_count, truncated, samples, model = table[2 * axes :]
        entry_bytes = fmt.sub_beam_bytes(version)
        sub_beams = [
            _SubBeam(*fmt.SUB_BEAM.unpack_from(data, header_bytes + k * entry_bytes)[:2])
            for k in range(sub_beam_count)
        ]
    except (ValueError, struct.error):
        raise InputError("the trajectory log's header is cut short or damaged") from None
    widths = dict(zip(table[:axes], table[axes : 2 * axes], strict=True))
    sizes_valid = min(header_bytes, period_ms, *widths.values()) > 0
    counts_valid = min(sub_beam_count, samples) >= 0 and len(widths) == axes
    mu_valid = all(0 <= sub_beam.mu < _LARGEST_VALUE for sub_beam in sub_beams)
    if not (sizes_valid and counts_valid and mu_valid) or _NEEDED - widths.keys():
        raise InputError("the trajectory log's header is damaged, or lacks an axis that is needed")
    first_sample_at = header_bytes + sub_beam_count * entry_bytes
    return _Header(
        period_ms / 1000, widths, scale, bool(truncated), samples, model, sub_beams, first_sample_at
    )


def _samples(data: bytes, header: _Header) -> Samples:
    if len(data) < header.checksum_at:
        present = max(0, len(data) - header.first_sample_at) // header.sample_bytes
        raise InputError(
            f"the log is cut short: it has {present} of its {header.samples} samples. Copy it again"
        )
    parts = sum(header.widths.values())
    values = np.frombuffer(data, "<f4", header.samples * parts * 2, header.first_sample_at)
    values = values.reshape(header.samples, parts, 2)
    ends = np.cumsum(list(header.widths.values()))
    return dict(zip(header.widths, np.split(values, ends[:-1], axis=1), strict=True))


def _has(samples: Samples, code: Code) -> bool:
    """Tell whether the machine has an axis; one that it lacks may be listed all the same."""
    return code in samples and bool((np.abs(samples[code][..., EXPECTED]) < fmt.ABSENT).any())


def _values(samples: Samples, code: Code) -> Floats:
    """Return the values of an axis with one part, as `[expected or actual, sample]`."""
    values = samples[code][:, 0].T.astype(np.float64, order="C")
    # A NaN fails the comparison too.
    if not np.abs(values).max() < _LARGEST_VALUE:
        raise InputError(_IMPOSSIBLE_VALUE)
    return values


def _track(samples: Samples, header: _Header, unsampled_s: Floats | None) -> Track:
    model = fmt.MLC_MODELS.get(header.model)
    leaves = header.widths[Code.MLC] - fmt.CARRIAGES
    if model is None or leaves != layout_of(model.edges_mm).leaf_count:
        raise InputError(f"its MLC, model {header.model}, is not one whose leaves are known")
    control_point = None
    if _has(samples, Code.CONTROL_POINT):
        control_point = _values(samples, Code.CONTROL_POINT)[EXPECTED]
    positions, meters = _positions(samples, model, header.scale), _values(samples, Code.MU)
    withheld = samples[Code.DOSE_SERVO][:, 0, ACTUAL] == fmt.SERVO_HOLD
    paused = None if unsampled_s is None else np.diff(unsampled_s, prepend=0) > 0
    return Track(
        header.period_s,
        model.edges_mm,
        mu=cumulative(meters[ACTUAL]),
        expected_mu=cumulative(meters[EXPECTED]),
        expected=positions[EXPECTED],
        actual=positions[ACTUAL],
        withheld=withheld if paused is None else withheld | paused,
        interrupted=paused,
        unsampled_s=unsampled_s,
        control_point=control_point,
        x_jaws=_has(samples, Code.X1) and _has(samples, Code.X2),
        y_jaws=_has(samples, Code.Y1) and _has(samples, Code.Y2),
    )


def _positions(samples: Samples, model: fmt.MlcModel, scale: int) -> Floats:
    """Return `[expected or actual, sample, axis]`, with the axes as `Beam.all_axes` has them."""
    layout = layout_of(model.edges_mm)
    leaves_cm = samples[Code.MLC][:, fmt.CARRIAGES :]
    bank_a, bank_b = np.split(leaves_cm, 2, axis=1)
    # Varian's own scale counts each side outwards from the midline. The IEC scale should have one
    # signed axis; it is believed only where the leaves would otherwise cross.
    low_side = -1.0
    if scale == fmt.IEC_SCALE and (bank_a + bank_b).min() < -0.05 <= (bank_a - bank_b).min():
        low_side = 1.0

    axes = np.zeros((2, len(leaves_cm), layout.count))
    layers = range(len(model.edges_mm))
    banks = [layout.right_bank(k) for k in layers] + [layout.left_bank(k) for k in layers]
    mm_per_cm = np.repeat([10.0, 10.0 * low_side], layout.leaf_count // 2)
    if not _copy_leaves(leaves_cm, np.r_[tuple(banks)], mm_per_cm, axes):
        raise InputError(_IMPOSSIBLE_VALUE)
    for axis, code in fmt.JAWS.items():
        is_low = axis in (Axis.LEFT_JAW, Axis.LOWER_JAW)
        if _has(samples, code):
            axes[..., layout.column(axis)] = (10 * low_side if is_low else 10) * _values(
                samples, code
            )
        else:
            axes[..., layout.column(axis)] = -MAX_POSITION_MM if is_low else MAX_POSITION_MM
    for axis, code in fmt.ANGLES.items():
        if _has(samples, code):
            angle_deg = _values(samples, code)
            if scale != fmt.IEC_SCALE:
                angle_deg = from_varian_scale(angle_deg)
            axes[..., layout.column(axis)] = angle_deg
    return axes


@kernel
def _copy_leaves(leaves_cm: np.ndarray, columns: Ints, mm_per_cm: Floats, axes: Floats) -> bool:
    """Put each logged leaf in its column of `axes`, and tell whether all values were possible."""
    possible = True
    for sample in range(leaves_cm.shape[0]):
        for leaf in range(leaves_cm.shape[1]):
            for which in (EXPECTED, ACTUAL):
                position_cm = leaves_cm[sample, leaf, which]
                possible &= abs(position_cm) < _LARGEST_VALUE
                axes[which, sample, columns[leaf]] = mm_per_cm[leaf] * position_cm
    return possible


def _beam_starts(
    track: Track, header: _Header, first_reading_mu: float, samples: Samples
) -> list[BeamStart]:
    """Return the first sample and the record of each sub-beam that gave any dose in this log."""
    sub_beams = header.sub_beams or [_SubBeam(0, 0.0)]
    # The meter runs on from one sub-beam to the next.
    from_mu = np.cumsum([0.0, *(sub_beam.mu for sub_beam in sub_beams)])
    firsts = [0]
    for sub_beam, boundary_mu in zip(sub_beams[1:], from_mu[1:], strict=False):
        first = _first_sample(track, sub_beam.control_point, boundary_mu - first_reading_mu)
        firsts.append(max(first, firsts[-1]))
    last = len(track.mu) - 1
    given_mu = np.diff(without_creep(track.mu, track.withheld)[[*firsts, last]])
    dosed = np.flatnonzero(given_mu > _METER_NOISE_MU)
    if not len(dosed):
        raise BeamNeverOnError(float(from_mu[-1]))

    giving = np.flatnonzero(np.diff(without_creep(track.mu, track.withheld)) > 0) + 1
    giving_by_beam = np.split(giving, np.searchsorted(giving, firsts[1:], "right"))
    starts: list[BeamStart] = []
    for k, following in zip(dosed, [*dosed[1:], len(sub_beams)], strict=True):
        start_mu = 0.0
        if not starts and first_reading_mu - from_mu[k] > 10 * _METER_NOISE_MU:
            start_mu = float(first_reading_mu - from_mu[k])
        is_ordered = sub_beams[k].mu > start_mu and not header.truncated
        is_listed_at_zero = bool(header.sub_beams) and sub_beams[k].mu == 0
        is_image = is_listed_at_zero and bool(given_mu[k] < _MOST_IMAGING_MU)
        later_mu = 0.0 if header.truncated else float(from_mu[following] - from_mu[k + 1])
        record = LogRecord(
            LogFormat.TRAJECTORY_LOG,
            ordered_mu=sub_beams[k].mu - start_mu if is_ordered else None,
            start_mu=start_mu,
            later_mu=later_mu,
            mu_resolution=_METER_NOISE_MU,
            imaging=is_image and not later_mu,
            has_couch=_has(samples, Code.COUCH_ROTATION),
            couch=_couch_errors(samples, giving_by_beam[k]),
            couch_may_be_mirrored=header.scale == fmt.IEC_SCALE,
        )
        first_point = sub_beams[k].control_point + 1 if k else 0
        starts.append(BeamStart(firsts[k] if starts else 0, record, first_point))
    return starts


def _couch_errors(samples: Samples, beam_on: Ints) -> CouchErrors | None:
    """Return the errors of the couch top at these samples, or None if the log has none."""

    def errors(codes: tuple[Code, ...]) -> Floats:
        """Return `[axis, sample]` for those of the axes that the couch has."""
        axes = [samples[code][beam_on, 0].astype(np.float64) for code in codes if code in samples]
        known = [axis for axis in axes if (np.abs(axis) < _LARGEST_VALUE).all()]
        return np.reshape([a[:, ACTUAL] - a[:, EXPECTED] for a in known], (-1, len(beam_on)))

    shifts_mm = 10 * errors(_COUCH_SHIFTS)
    if not len(shifts_mm):
        return None
    return CouchErrors(
        offset_mm=float(np.abs(shifts_mm).max()),
        slip_mm=float(np.ptp(shifts_mm, axis=1).max()),
        tilt_deg=float(np.abs(signed_deg(errors(_COUCH_TILTS))).max(initial=0.0)),
    )


def _first_sample(track: Track, control_point: int, boundary_mu: float) -> int:
    """Return the last sample before a sub-beam's first dose, or the log's last if it gave none.

    The control point in the table is reached when the sub-beam before this one ends. The beam is
    then held while the machine moves, and the new sub-beam starts where that hold ends.
    """
    last = len(track.mu) - 1
    if track.control_point is not None:
        reached = np.flatnonzero(track.control_point >= control_point)
        if not len(reached):
            return last
        # With no hold between them, the sample that reaches the point may be in the new sub-beam.
        either_side = track.expected_mu[max(reached[0] - 1, 0) : reached[0] + 1]
        boundary_mu = either_side[np.abs(either_side - boundary_mu).argmin()]
    before_dose = int(np.searchsorted(track.expected_mu, boundary_mu + 1e-3, "right")) - 1
    return min(max(before_dose, 0), last)
