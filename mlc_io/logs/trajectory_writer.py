"""Writing a delivery as a Varian trajectory log."""

import struct
from dataclasses import replace

import numpy as np

from mlc_io.files import PathLike, write_whole
from mlc_io.logs import trajectory_format as fmt
from mlc_io.logs.track import from_varian_scale, layout_of
from mlc_io.logs.trajectory_format import ACTUAL, ANGLES, EXPECTED, JAWS, Code
from mlc_model.arrays import Floats, Ints
from mlc_model.axes import Axis
from mlc_model.delivery import Activity, BeamDelivery, Delivery
from mlc_model.errors import InputError, located
from mlc_model.limits import MAX_FILE_BYTES, MAX_POSITION_MM
from mlc_model.plan import Beam, Layer

_VERSION = 3.0
_PERIOD_MS = 20
_PERIOD_S = _PERIOD_MS / 1000
_SINGLE_AXES: list[Code] = [code for code in Code if code not in (Code.CLOCK, Code.MLC)]
_COUCH_AT_REST_CM = {
    Code.COUCH_VERTICAL: 100,
    Code.COUCH_LONGITUDINAL: 100,
    Code.COUCH_LATERAL: 100,
}
_OPEN_JAW_MM = 200.0
_PARKED_LEAF_MM = 200.0
_NAME_BYTES = 512


def write_log(delivery: Delivery, path: PathLike) -> None:
    """Write a delivery as a Varian trajectory log, such as a simulation with a known fault.

    The log is version 3.0, with a sample every 20 ms and a sub-beam for each beam. The table of
    sub-beams holds the planned MU, so a beam that an interlock ended reads as cut short. The moves
    between beams are left out, the couch has only its angle, and no name is written. In a beam
    that uses only jaws, the leaves are fully drawn back.

    Args:
        delivery: The result of `simulate`, or of `read_log` if that log has absolute MU. Its
            leaves must be those of a Varian Millennium 80 or 120, HD 120 or Halcyon.
        path: The file to write, usually ending in .bin. It is written whole or not at all.

    Raises:
        InputError: The delivery has other leaves or no MU, or the file cannot be written.

    Examples:
        >>> import tempfile, mlcsim
        >>> target = mlcsim.FluenceMap.from_array([[10, 20], [20, 10]])
        >>> plan = mlcsim.sequence(target, "truebeam-hd120", "engel")
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     mlcsim.write_log(mlcsim.simulate(plan, "truebeam-hd120"), f"{folder}/simulated.bin")
        ...     log = mlcsim.read_log(f"{folder}/simulated.bin")
        >>> round(log.beams[0].actual.total_mu) == round(plan.tnmu)
        True
    """
    if not isinstance(delivery, Delivery):
        raise InputError("write_log takes a Delivery: call simulate(plan, machine) first")
    with located(path):
        content = _content(delivery)
    write_whole(path, content + fmt.checksum(content))


def _content(delivery: Delivery) -> bytes:
    if not delivery.absolute_mu:
        raise InputError("this log has no absolute MU; give it its plan's with match_log first")
    if not delivery.beams:
        raise InputError("the delivery has no beam to write")
    model_number = _model_number(delivery)
    model = fmt.MLC_MODELS[model_number]
    widths = [1] * len(_SINGLE_AXES) + [fmt.CARRIAGES + layout_of(model.edges_mm).leaf_count]
    seconds = sum(np.ptp(beam.time_s) for beam in delivery.beams)
    if seconds / _PERIOD_S * 8 * sum(widths) > MAX_FILE_BYTES:
        raise InputError(f"a log of {seconds:.0f} s would be too large to read; write fewer beams")

    table, blocks = [], []
    from_mu, from_point = 0.0, 0
    for place, beam in enumerate(delivery.beams):
        block = _samples(beam if beam.actual.layers else _with_parked_leaves(beam, model), model)
        block[:, _column(Code.MU)] += from_mu
        block[:, _column(Code.CONTROL_POINT)] += from_point
        blocks.append(block.astype("<f4"))
        # A machine lists each later sub-beam at the control point where the one before it ends.
        numbers = fmt.SUB_BEAM.pack(
            max(from_point - 1, 0), _ordered_mu(beam), beam.delivery_time_s, place
        )
        name = f"Beam {beam.planned.number}".encode().ljust(_NAME_BYTES, b"\0")
        table.append((numbers + name).ljust(fmt.sub_beam_bytes(_VERSION), b"\0"))
        from_mu += beam.actual.total_mu
        from_point += len(beam.planned.mu)

    samples = sum(map(len, blocks))
    numbers_after_text = [
        *(fmt.HEADER_BYTES, _PERIOD_MS, len(widths), *_SINGLE_AXES, Code.MLC, *widths),
        *(fmt.VARIAN_SCALE, len(table), False, samples, model_number),
    ]
    header = fmt.MAGIC.ljust(16, b"\0") + f"{_VERSION}".encode().ljust(16, b"\0")
    header += struct.pack(f"<{len(numbers_after_text)}i", *numbers_after_text)
    return b"".join([header.ljust(fmt.HEADER_BYTES, b"\0"), *table, *(b.tobytes() for b in blocks)])


def _ordered_mu(beam: BeamDelivery) -> float:
    """Return the MU for the table. A log read without its plan keeps its own order."""
    record = beam.record
    if record is None or record.has_plan:
        return beam.planned.total_mu
    return 0.0 if record.imaging else record.ordered_mu or beam.planned.total_mu


def _model_number(delivery: Delivery) -> int:
    """Return the number of the Varian MLC that every beam uses."""

    def has(model: fmt.MlcModel, edges_mm: tuple[Floats, ...]) -> bool:
        if layout_of(edges_mm) != layout_of(model.edges_mm):
            return False
        layers = zip(edges_mm, model.edges_mm, strict=True)
        return all(np.allclose(edges, own, atol=0.05) for edges, own in layers)

    beams = [beam.actual for beam in delivery.beams]
    used = [tuple(layer.edges_mm for layer in beam.layers) for beam in beams if beam.layers]
    # With jaws alone, only the profile tells the leaves. Its class lies above this package.
    mlc = getattr(delivery.machine, "mlc", None)
    if not used and mlc:
        used = [mlc.layer_edges_mm]
    if used and all(beam.leaf_axis == "x" for beam in beams):
        for number, model in fmt.MLC_MODELS.items():
            if all(has(model, edges_mm) for edges_mm in used):
                return number
    names = ", ".join(model.name for model in fmt.MLC_MODELS.values())
    raise InputError(
        f"a trajectory log holds only the leaves of a Varian MLC ({names}); "
        "sequence and simulate on such a machine, like truebeam-millennium120"
    )


def _with_parked_leaves(beam: BeamDelivery, model: fmt.MlcModel) -> BeamDelivery:
    def parked(motion: Beam) -> Beam:
        layers = []
        for edges_mm in model.edges_mm:
            tips_mm = np.full((len(motion.mu), len(edges_mm) - 1), _PARKED_LEAF_MM)
            layers.append(Layer(edges_mm, -tips_mm, tips_mm))
        return replace(motion, layers=tuple(layers))

    return replace(beam, expected=parked(beam.expected), actual=parked(beam.actual))


def _column(code: Code) -> int:
    return _SINGLE_AXES.index(code)


def _samples(beam: BeamDelivery, model: fmt.MlcModel) -> Floats:
    """Return a beam as `[sample, part, expected or actual]`, with MU and control points from 0."""
    steps = int(np.ceil(np.ptp(beam.time_s) / _PERIOD_S - 1e-6))
    # A held sample at either end parts the beam from its neighbours, as on a machine.
    time_s = beam.time_s[0] + _PERIOD_S * np.arange(-1, steps + 2)
    step = (np.searchsorted(beam.time_s, time_s - 1e-9) - 1).clip(0, len(beam.activity) - 1)
    step_s = np.diff(beam.time_s)[step].clip(1e-12)
    share = ((time_s - beam.time_s[step]) / step_s).clip(0, 1)

    block = np.zeros((len(time_s), len(_SINGLE_AXES) + fmt.CARRIAGES + beam.actual.leaf_count, 2))
    for which, motion in ((EXPECTED, beam.expected), (ACTUAL, beam.actual)):
        start = motion.all_axes(step)
        axes = start + share[:, None] * (motion.all_axes(step + 1) - start)
        _put_axes(block[..., which], axes, model)
        block[:, _column(Code.MU), which] = np.interp(time_s, beam.time_s, motion.mu)
    mu = block[:, _column(Code.MU)]
    block[:, _column(Code.DOSE_SERVO)] = _servo_states(beam, step)[:, None]
    block[:, _column(Code.CONTROL_POINT)] = _control_points(beam.planned, mu[:, EXPECTED])[:, None]
    return block


def _servo_states(beam: BeamDelivery, step: Ints) -> Ints:
    """Return the state of the dose servo: held wherever the controller did not want the beam."""
    held = beam.activity[step] >= Activity.TRAVEL
    held[[0, -1]] = True
    return np.where(held, fmt.SERVO_HOLD, 0)


def _control_points(planned: Beam, mu: Floats) -> Floats:
    """Return the fractional control point of the plan at each of these MU."""
    after = np.searchsorted(planned.mu, mu - 1e-9).clip(1, len(planned.mu) - 1)
    span_mu = np.diff(planned.mu)[after - 1].clip(1e-12)
    return after - 1 + ((mu - planned.mu[after - 1]) / span_mu).clip(0, 1)


def _put_axes(parts: Floats, axes: Floats, model: fmt.MlcModel) -> None:
    """Fill `[sample, part]` from `Beam.all_axes`, in centimetres counted outwards from the midline."""
    layout = layout_of(model.edges_mm)
    for axis, code in ANGLES.items():
        parts[:, _column(code)] = from_varian_scale(axes[:, layout.column(axis)])
    for axis, code in JAWS.items():
        outwards_mm = axes[:, layout.column(axis)]
        if axis in (Axis.LEFT_JAW, Axis.LOWER_JAW):
            outwards_mm = -outwards_mm
        if outwards_mm[0] < MAX_POSITION_MM:
            parts[:, _column(code)] = outwards_mm / 10
        else:
            parts[:, _column(code)] = _OPEN_JAW_MM / 10 if model.has_jaws else fmt.ABSENT
    for code, position_cm in _COUCH_AT_REST_CM.items():
        parts[:, _column(code)] = position_cm
    layers = range(len(model.edges_mm))
    bank_a = np.hstack([axes[:, layout.right_bank(k)] for k in layers]) / 10
    bank_b = np.hstack([axes[:, layout.left_bank(k)] for k in layers]) / -10
    # A carriage stands at its bank's most withdrawn leaf.
    carriages = [bank.max(axis=1, keepdims=True) for bank in (bank_a, bank_b)]
    parts[:, len(_SINGLE_AXES) :] = np.hstack([*carriages, bank_a, bank_b])
