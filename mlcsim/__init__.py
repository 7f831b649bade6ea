"""Simulate and verify multileaf-collimator deliveries. For research and QA; not a medical device.

The names in `__all__` are the public interface. Each is imported on first use, which keeps the
command line quick to start.
"""

import importlib
import warnings
from typing import TYPE_CHECKING, Any

from mlcsim.name_clashes import name_clash

if TYPE_CHECKING:
    from machine_profiles.lookup import load_machine, machine_names
    from machine_profiles.machine import Machine
    from machine_profiles.plan_match import machine_for
    from mlc_io.dose.formats import read_dose_case
    from mlc_io.dose.goals import read_goals
    from mlc_io.images.rtimage import read_image
    from mlc_io.logs.formats import read_log
    from mlc_io.logs.trajectory_writer import write_log
    from mlc_io.maps.formats import write_fluence
    from mlc_io.plans.formats import read_plan, write_plan
    from mlc_model.beam_settings import BeamSettings, TableTop
    from mlc_model.critical_path import critical_path
    from mlc_model.decomposition import Decomposition
    from mlc_model.delivery import Delivery, Violation
    from mlc_model.dose_case import DoseCase
    from mlc_model.errors import InputError
    from mlc_model.fluence_map import FluenceMap
    from mlc_model.plan import Beam, Layer, Plan
    from mlc_model.portal_image import PortalImage
    from mlcsim.logs.review import LogReview, review_logs
    from mlcsim.logs.samples import write_samples
    from mlcsim.planning.bixel_weights import delivered_weights
    from mlcsim.planning.dose_optimizer import optimize_dose
    from mlcsim.planning.method_comparison import compare
    from mlcsim.planning.sequencing import sequence
    from mlcsim.planning.targets import read_fluence, read_fluences
    from mlcsim.planning.tradeoff_curve import least_time, tradeoff
    from mlcsim.planning.transfer.plans import transfer
    from mlcsim.reports.control_points import write_control_points
    from mlcsim.reports.portal import write_image_report
    from mlcsim.reports.verification import write_report
    from mlcsim.scenario.runner import run_scenario
    from mlcsim.study.runner import run_study
    from sequencers.dose.phantom import c_shape_phantom
    from sequencers.pipeline.matrix_to_segments import decompose
    from simulator.fluence import plan_fluence
    from simulator.linac import Linac
    from simulator.replay import simulate
    from verifier.beam_report import BeamReport
    from verifier.criteria import Criteria
    from verifier.logs.calibration.profile_fit import calibrate
    from verifier.logs.delivered.plan import delivered_plan
    from verifier.logs.plan_match import match_log
    from verifier.portal.calibration import calibrate_panel
    from verifier.portal.comparison import compare_image
    from verifier.report import Report
    from verifier.verification import verify

__version__ = "1.2.0"

__all__ = [
    "Beam",
    "BeamReport",
    "BeamSettings",
    "Criteria",
    "Decomposition",
    "Delivery",
    "DoseCase",
    "FluenceMap",
    "InputError",
    "Layer",
    "Linac",
    "LogReview",
    "Machine",
    "Plan",
    "PortalImage",
    "Report",
    "TableTop",
    "Violation",
    "c_shape_phantom",
    "calibrate",
    "calibrate_panel",
    "compare",
    "compare_image",
    "critical_path",
    "decompose",
    "delivered_plan",
    "delivered_weights",
    "least_time",
    "load_machine",
    "machine_for",
    "machine_names",
    "match_log",
    "optimize_dose",
    "plan_fluence",
    "read_dose_case",
    "read_fluence",
    "read_fluences",
    "read_goals",
    "read_image",
    "read_log",
    "read_plan",
    "review_logs",
    "run_scenario",
    "run_study",
    "sequence",
    "simulate",
    "tradeoff",
    "transfer",
    "verify",
    "write_control_points",
    "write_fluence",
    "write_image_report",
    "write_log",
    "write_plan",
    "write_report",
    "write_samples",
]

_HOMES = {
    "Beam": "mlc_model.plan",
    "BeamReport": "verifier.beam_report",
    "BeamSettings": "mlc_model.beam_settings",
    "Criteria": "verifier.criteria",
    "Decomposition": "mlc_model.decomposition",
    "Delivery": "mlc_model.delivery",
    "DoseCase": "mlc_model.dose_case",
    "FluenceMap": "mlc_model.fluence_map",
    "InputError": "mlc_model.errors",
    "Layer": "mlc_model.plan",
    "Linac": "simulator.linac",
    "LogReview": "mlcsim.logs.review",
    "Machine": "machine_profiles.machine",
    "Plan": "mlc_model.plan",
    "PortalImage": "mlc_model.portal_image",
    "Report": "verifier.report",
    "TableTop": "mlc_model.beam_settings",
    "Violation": "mlc_model.delivery",
    "c_shape_phantom": "sequencers.dose.phantom",
    "calibrate": "verifier.logs.calibration.profile_fit",
    "calibrate_panel": "verifier.portal.calibration",
    "compare": "mlcsim.planning.method_comparison",
    "compare_image": "verifier.portal.comparison",
    "critical_path": "mlc_model.critical_path",
    "decompose": "sequencers.pipeline.matrix_to_segments",
    "delivered_plan": "verifier.logs.delivered.plan",
    "delivered_weights": "mlcsim.planning.bixel_weights",
    "least_time": "mlcsim.planning.tradeoff_curve",
    "load_machine": "machine_profiles.lookup",
    "machine_for": "machine_profiles.plan_match",
    "machine_names": "machine_profiles.lookup",
    "match_log": "verifier.logs.plan_match",
    "optimize_dose": "mlcsim.planning.dose_optimizer",
    "plan_fluence": "simulator.fluence",
    "read_dose_case": "mlc_io.dose.formats",
    "read_fluence": "mlcsim.planning.targets",
    "read_fluences": "mlcsim.planning.targets",
    "read_goals": "mlc_io.dose.goals",
    "read_image": "mlc_io.images.rtimage",
    "read_log": "mlc_io.logs.formats",
    "read_plan": "mlc_io.plans.formats",
    "review_logs": "mlcsim.logs.review",
    "run_scenario": "mlcsim.scenario.runner",
    "run_study": "mlcsim.study.runner",
    "sequence": "mlcsim.planning.sequencing",
    "simulate": "simulator.replay",
    "tradeoff": "mlcsim.planning.tradeoff_curve",
    "transfer": "mlcsim.planning.transfer.plans",
    "verify": "verifier.verification",
    "write_control_points": "mlcsim.reports.control_points",
    "write_fluence": "mlc_io.maps.formats",
    "write_image_report": "mlcsim.reports.portal",
    "write_log": "mlc_io.logs.trajectory_writer",
    "write_plan": "mlc_io.plans.formats",
    "write_report": "mlcsim.reports.verification",
    "write_samples": "mlcsim.logs.samples",
}


def __getattr__(name: str) -> Any:
    if name == "testing":
        return _imported("mlcsim.testing")
    if name not in _HOMES:
        raise AttributeError(f"module 'mlcsim' has no attribute '{name}'")
    globals()[name] = getattr(_imported(_HOMES[name]), name)
    return globals()[name]


def _imported(module: str) -> Any:
    try:
        return importlib.import_module(module)
    except Exception as error:
        # The user's file has been run in place of our package, and may have raised anything.
        if clash := name_clash():
            raise ImportError(clash) from error
        raise


def __dir__() -> list[str]:
    return list(__all__)


def _notebook_html(value: Any) -> str:
    from mlcsim.reports.notebook import to_html

    return to_html(value)


# Only a warning, since a program may use just the parts of mlcsim that are not hidden.
if _clash := name_clash():
    warnings.warn(_clash, stacklevel=2)
_imported("mlc_model.display").show_with(_notebook_html)
_imported("mlc_model.compile_watch").while_compiling(
    _imported("mlcsim.workers.compiling").compiling_ahead
)
