"""Moving a plan to another machine"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

import mlcsim
from benchmarks.harness import Figure, data_file, timed
from mlcsim.planning.transfer.beams import with_leaves_along_x
from simulator.fluence import Head
from verifier.fluence.patches import find_patch
from verifier.fluence.planar import PlanarComparison, compare_beams
from verifier.rules import broken_rules

MACHINES = ("truebeam-millennium120", "elekta-agility", "halcyon")
_PATCH_PERCENT = 7.0
PLANS = (
    "plans/varian_m120_sliding_dicompyler.dcm",
    "plans/monaco_agility_dmlc.dcm",
    "logs/multi_fg_plan.dcm",
    "more/plans/eclipse_m120_sliding_lung.dcm",
    "more/plans/eclipse_hd120_sliding_tg119_hn.dcm",
    "more/plans/ethos_dual_layer_sliding_tg119.dcm",
    "plans/eclipse_m120_vmat_setup_fields.dcm",
    "plans/eclipse_hd120_vmat.dcm",
    "plans/eclipse_halcyon_vmat.dcm",
    "plans/iplan_m3_mlcy_arc.dcm",
    "more/plans/raystation_m120_vmat.dcm",
    "more/plans/pinnacle_hd120_vmat.dcm",
    "more/plans/monaco_agility_vmat.dcm",
    "more/plans/elements_agility_vmat.dcm",
    "more/plans/varian_qa_m120_picket_fence.dcm",
    "more/qa_with_plans/T3_MLCSpeed_M120_TB_Rev02.dcm",
    "logs/t3_mlc_speed_plan.dcm",
)


def with_leaves_copied(beam: mlcsim.Beam, machine: mlcsim.Machine) -> mlcsim.Beam:
    """Return the beam with each new pair set to the old opening at its middle; the jaws stay.

    Each pair of two staggered layers clears the old openings at the middles of both its halves.
    """
    if not beam.layers:
        return beam
    layers, halves = [], len(machine.mlc.layer_edges_mm)
    for edges_mm in machine.mlc.layer_edges_mm:
        shares = (np.arange(halves)[:, None] + 0.5) / halves
        y_mm = edges_mm[:-1] + shares * np.diff(edges_mm) + 1e-3
        lefts, rights = [], []
        for old in beam.layers:
            pair = (np.searchsorted(old.edges_mm, y_mm) - 1).clip(0, old.pairs - 1)
            lefts.append(old.left_mm[:, pair])
            rights.append(old.right_mm[:, pair])
        left_mm, right_mm = np.max(lefts, axis=0).min(axis=1), np.min(rights, axis=0).max(axis=1)
        layers.append(mlcsim.Layer(edges_mm, left_mm, np.maximum(left_mm, right_mm)))
    return replace(beam, layers=tuple(layers))


def worst(comparisons: list[PlanarComparison]) -> tuple[float, float, float]:
    """Return the largest mean error, and the lowest pass rate of a beam and of a sector."""
    sectors = [sector.gamma_pass_percent for each in comparisons for sector in each.sectors]
    return (
        max((each.mean_error_percent for each in comparisons), key=abs),
        min(each.gamma_pass_percent for each in comparisons),
        min(sectors, default=100.0),
    )


def public_plans() -> Iterator[Figure]:
    """Yield a row for each move. Its value is the number of its five targets that are missed.

    They are no violation, a mean within 1%, gamma of 97% for each beam, 95% in each sector, and no
    patch at 7%. Only fluence is judged, so a flattened beam may become FFF.
    """
    two_arcs_s = []
    for name in PLANS:
        plan = mlcsim.read_plan(data_file(name))
        source = mlcsim.machine_for(plan)
        old_beams = [with_leaves_along_x(beam) for beam in plan.beams]
        for machine in map(mlcsim.load_machine, MACHINES):
            label = f"{data_file(name).stem} to {machine.name}"
            try:
                moved, seconds = timed(mlcsim.transfer, plan, machine, accept_filter_change=True)
            except mlcsim.InputError:
                yield Figure(f"{label}: refused, since a field does not fit", 0)
                continue
            if moved.beams[0] is plan.beams[0]:
                continue
            if len(plan.beams) == 2:
                two_arcs_s.append(seconds)
            delivery = mlcsim.simulate(moved, machine)
            fitted, copied = [], []
            for old, new in zip(old_beams, delivery.beams, strict=True):
                head, old_head = Head.of(machine, new.planned), Head.of(source, old)
                fitted.append(compare_beams(new.actual, head, old, old_head))
                copied.append(compare_beams(with_leaves_copied(old, machine), head, old, old_head))
            mean, gamma, sector = worst(fitted)
            breaks = any(
                new.interlock or broken_rules(new.planned, machine, assumed_too=True)
                for new in delivery.beams
            )
            has_patch = any(find_patch(each, _PATCH_PERCENT) for each in fitted)
            label += f": mean {mean:+.1f}%, gamma {gamma:.1f}%, sector {sector:.1f}%, "
            label += "a patch, " if has_patch else ""
            label += f"MU x {moved.tnmu / plan.tnmu:.2f}, in {seconds:.0f} s; targets missed"
            missed = sum((breaks, abs(mean) > 1, gamma < 97, sector < 95, has_patch))
            beside = "copied: {:+.1f}%, {:.0f}%, {:.0f}%".format(*worst(copied))
            yield Figure(label, missed, at_most=0, beside=beside)
    yield Figure("the slowest plan of two arcs", max(two_arcs_s), "s", at_most=20)


MEASUREMENTS = (public_plans,)
