"""Writing what was delivered as a plan that joins the case of the original."""

from collections.abc import Sequence
from pathlib import Path

from mlc_io.files import PathLike
from mlc_io.plans.formats import plan_suffix, write_plan
from mlc_model.delivery import Delivery
from mlc_model.errors import InputError
from verifier.logs.delivered.plan import delivered_plan


def write_delivered_plan(
    delivery: Delivery | Sequence[Delivery],
    path: PathLike,
    original: PathLike | None,
    add_points: bool = False,
) -> tuple[str, ...]:
    """Write `delivered_plan` of a delivery, and return the notes of both the plan and the file.

    Where `path` is a DICOM file and `original` is an RT Plan, the new plan joins its case.
    """
    plan = delivered_plan(delivery, add_points=add_points)
    template, notes = None, list(plan.notes)
    if original is not None and plan_suffix(path) == ".dcm":
        if _has_case(Path(original)):
            template = original
        else:
            notes.append("the plan's file names no study, so the delivered plan is a phantom's")
    return (*notes, *write_plan(plan, path, template))


def _has_case(path: Path) -> bool:
    from mlc_io.plans.rtplan_template import read_template

    try:
        read_template(path)
    except InputError:
        return False
    return True
