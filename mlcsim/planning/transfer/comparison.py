"""A moved plan beside its original: the error of each beam and sector, the MU and the time."""

from dataclasses import dataclass, replace
from typing import Any

from machine_profiles.energy import Energy
from machine_profiles.machine import Machine
from mlc_model.angles import wrapped_deg
from mlc_model.plan import Plan
from mlcsim.planning.transfer.beams import TransferJob
from mlcsim.reports import wording
from simulator.fluence import plan_fluence
from simulator.replay import simulate
from verifier.report import BeamReport, Report
from verifier.verification import verify

Table = tuple[str, list[str], list[list[str]]]
"""A heading, the names of the columns, and the rows."""


@dataclass(frozen=True)
class TransferComparison:
    """`old` is the original on its own machine. `new` is the moved plan, judged against that."""

    old: Report
    new: Report

    def title(self) -> str:
        """Return what was done, with any change of energy."""
        assert self.old.machine is not None
        changes = dict.fromkeys(
            f"from {old} to {new}"
            for old, new in zip(_energies(self.old), _energies(self.new), strict=True)
            if not old.matches(new)
        )
        # Clinics often name a plan's file after the patient, so the title leaves the name out.
        moved = f"changed {' and '.join(changes)}, moved" if changes else "moved"
        return f"plan of {self.old.machine.name}, {moved} and replayed"

    def to_dict(self) -> dict[str, Any]:
        """Return old and new side by side, as JSON values."""
        assert self.old.machine is not None and self.new.machine is not None
        return {
            "source": self.old.machine.name,
            "old": {"tnmu": self.old.tnmu, "delivery_time_s": self.old.delivery_time_s},
            "new": {"tnmu": self.new.tnmu, "delivery_time_s": self.new.delivery_time_s},
            "beams": [
                {
                    "number": new.number,
                    "old": _delivery_figures(old, self.old.machine),
                    "new": _delivery_figures(new, self.new.machine),
                    **new.planar.to_dict(),
                    "sectors": [
                        {"gantry_deg": _angles(sector.gantry_deg), **sector.to_dict()}
                        for sector in new.planar.sectors
                    ],
                }
                for old, new in zip(self.old.beams, self.new.beams, strict=True)
            ],
        }

    def tables(self) -> list[Table]:
        """Return a table of the beams and, if there is an arc, one of the sectors."""
        assert self.old.machine is not None and self.new.machine is not None
        heading = f"Old ({self.old.machine.name}) beside new ({self.new.machine.name})"
        columns = ["beam", "old MU", "new MU", "old s", "new s", "mean %", "planar gamma %"]
        columns += ["worst sector %", "old limited by", "new limited by"]
        beams = [_beam_row(*pair) for pair in zip(self.old.beams, self.new.beams, strict=True)]
        sectors = [
            [
                str(beam.number),
                "{:.0f} to {:.0f}".format(*_angles(sector.gantry_deg)),
                wording.signed(sector.mean_error_percent),
                f"{sector.gamma_pass_percent:.1f}",
                f"{sector.rms_percent:.2f}",
                "yes" if sector.on_target else "NO",
            ]
            for beam in self.new.beams
            for sector in beam.planar.sectors
        ]
        tables = [(heading, columns, beams)]
        if sectors:
            columns = ["beam", "gantry deg", "mean %", "planar gamma %", "RMS %", "on target"]
            tables.append(("New against old, sector by sector", columns, sectors))
        return tables


def compare_transfer(original: Plan, moved: Plan, job: TransferJob) -> TransferComparison:
    """Replay both plans, and judge the moved one against what the original gives through its head."""
    source = job.source
    original = original.on_leaves(source.mlc.layer_edges_mm)
    targets = [plan_fluence(beam, 1.0, source) for beam in original.beams]
    new = verify(simulate(moved, job.machine), targets, job.criteria)
    beams = tuple(replace(beam, method=beam.method or wording.TRANSFER) for beam in new.beams)
    return TransferComparison(
        verify(simulate(original, source), source=source), replace(new, beams=beams)
    )


def _energies(report: Report) -> list[Energy]:
    assert report.machine is not None
    return [report.machine.energy_of(beam.delivery.planned) for beam in report.beams]


def _delivery_figures(beam: BeamReport, machine: Machine) -> dict[str, Any]:
    return {
        "tnmu": beam.tnmu,
        "delivery_time_s": beam.delivery_time_s,
        "limited_by": beam.limited_by,
        "control_points": len(beam.delivery.planned.mu),
        "energy": str(machine.energy_of(beam.delivery.planned)),
    }


def _beam_row(old: BeamReport, new: BeamReport) -> list[str]:
    sector_rates = [sector.gamma_pass_percent for sector in new.planar.sectors]
    return [
        str(new.number),
        *(f"{beam.tnmu:.1f}" for beam in (old, new)),
        *(f"{beam.delivery_time_s:.1f}" for beam in (old, new)),
        wording.signed(new.mean_error_percent),
        f"{new.planar_gamma_pass_percent:.1f}",
        f"{min(sector_rates):.1f}" if sector_rates else "-",
        *(wording.limited_by(beam) for beam in (old, new)),
    ]


def _angles(gantry_deg: tuple[float, float] | None) -> list[float]:
    assert gantry_deg is not None
    return [wrapped_deg(angle) for angle in gantry_deg]
