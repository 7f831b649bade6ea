"""The front door of the simulator."""

import os
from collections.abc import Iterable
from dataclasses import replace

from machine_profiles.lookup import MachineLike, load_machine
from mlc_io.files import PathLike
from mlc_model.arguments import checked_whole
from mlc_model.delivery import Activity, BeamDelivery, Delivery
from mlc_model.errors import InputError
from mlc_model.plan import Beam, Plan
from simulator.changeover import between_beams_s
from simulator.fault_processes import fault_processes
from simulator.faults import Faults, parse_faults
from simulator.leaf_mapping import mounted
from simulator.processes import Process, deliver, parse_processes


def simulate(
    plan: Plan | Beam | PathLike,
    machine: MachineLike,
    faults: Faults = (),
    seed: int = 0,
    processes: Iterable[Process] = (),
) -> Delivery:
    """Deliver a plan on a simulated machine, and return the record of what it did.

    A tripped interlock ends its beam, and the other beams still run. Give the result to `verify`.

    Args:
        plan: A plan, one beam, or the path of a plan file.
        machine: A Machine, the name of a shipped profile, or the path of one.
        faults: Tables that each affect every beam, such as
            `{"kind": "slow_leaf", "pair": 30, "speed_mm_s": 5}` or
            `{"kind": "gating", "period_s": 4, "open_percent": 40}`. The other kinds are
            stuck_leaf, leaf_offset, bank_offset, noise, backlash, droop and interruption. A gate
            may follow a breathing trace in a `file`.
        seed: Fixes the noise, and which leaf a fault takes if it names none.
        processes: SimPy processes of your own: generator functions that take a `Linac`. Each is
            started anew for every beam, and ends with it.

    Raises:
        InputError: An argument cannot be used, a beam would take more than six hours, or a
            process raised or held the beam for ever. A process's own exception is the
            `__cause__`.

    Examples:
        >>> import mlcsim
        >>> plan = mlcsim.Plan([mlcsim.Beam([0, 30])])
        >>> round(mlcsim.simulate(plan, "ideal").delivery_time_s, 6)
        3.0
        >>> gating = {"kind": "gating", "period_s": 4, "open_percent": 50}
        >>> round(mlcsim.simulate(plan, "ideal", [gating]).delivery_time_s, 6)
        5.0
    """
    plan, machine = _as_plan(plan), load_machine(machine)
    plan = plan.on_leaves(machine.mlc.layer_edges_mm)
    parsed_faults, own_processes = parse_faults(faults), parse_processes(processes)
    seed = checked_whole(seed, "the seed", 0, 2**63 - 1, lenient=True)
    beams = [mounted(beam, machine) for beam in plan.beams]
    delivered = []
    for planned, beam in zip(plan.beams, beams, strict=True):
        try:
            built_in = fault_processes(parsed_faults, beam, seed)
            delivery = deliver(beam, machine.for_beam(beam), [*built_in, *own_processes])
        except InputError as error:
            # Unlike `located`, this keeps the traceback of a process that raised.
            raise InputError(f"beam {beam.number}: {error}") from error.__cause__
        delivered.append(delivery if beam is planned else replace(delivery, unmounted=planned))
    notes = [*plan.notes, *(note for fault in parsed_faults for note in fault.notes)]
    if any(fault.kind == "gating" for fault in parsed_faults) and not _was_gated(delivered):
        notes.append(
            "the gate never shut during a beam; check its times, their unit and its window"
        )
    if machine.energy and any(not beam.energy_mv for beam in beams):
        notes.append(f"a beam that states no energy is taken as {machine.energy_of(None)}")
    return Delivery(
        tuple(delivered),
        machine.controller.period_s,
        machine,
        between_beams_s=between_beams_s(beams, machine),
        notes=tuple(notes),
        plan=plan,
    )


def _was_gated(beams: list[BeamDelivery]) -> bool:
    return any((beam.activity == Activity.GATED.value).any() for beam in beams)


def _as_plan(plan: object) -> Plan:
    if isinstance(plan, Plan):
        return plan
    if isinstance(plan, Beam):
        return Plan((plan,))
    if isinstance(plan, str | os.PathLike):
        # The plan readers are slow to import.
        from mlc_io.plans.formats import read_plan

        return read_plan(plan)
    raise InputError(
        f"simulate takes a Plan or the path of a plan file, not a {type(plan).__name__}. "
        "mlcsim.sequence makes a plan from a map"
    )
