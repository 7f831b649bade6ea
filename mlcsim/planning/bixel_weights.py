"""Handing a delivery back to matRad or pyRadPlan, as the weight that each bixel really got."""

import numpy as np

from machine_profiles.machine import Machine
from mlc_io.files import PathLike, read_bytes
from mlc_io.maps.matrad import BixelGrid, bixel_grids
from mlc_io.matlab.mat_file import is_mat_file, opened_mat
from mlc_io.matlab.matrad import Workspace
from mlc_model.angles import apart_deg
from mlc_model.arrays import Floats
from mlc_model.delivery import BeamDelivery, Delivery
from mlc_model.errors import InputError, located
from simulator.fluence import Head
from verifier.metrics.bixel_fluence import SAME_ANGLE_DEG, on_bixels

_NO_WORKSPACE = "bixel weights need a matRad workspace with stf, and this is none"


def delivered_weights(delivery: Delivery, workspace: PathLike) -> Floats:
    """Return the delivered weight of each bixel of a matRad or pyRadPlan workspace.

    A weight is the mean fluence over its bixel, through the head of the delivery's machine.
    Multiplying the workspace's dose matrix by these weights gives the dose as delivered, but for
    any fluence that falls where the workspace has no bixel.

    Args:
        delivery: A simulated or logged delivery, with one fixed beam for each beam of the
            workspace, in the same order.
        workspace: The `.mat` file that holds `stf`.

    Returns:
        The weights, in the order and the unit of `resultGUI.w`.

    Raises:
        InputError: If the file is no workspace, or the beams are not the workspace's.
    """
    if not isinstance(delivery, Delivery):
        raise InputError("delivered_weights takes a Delivery: call simulate(plan, machine) first")
    if not delivery.absolute_mu:
        raise InputError("this log holds no MU; match it with its plan first")
    machine = delivery.machine if isinstance(delivery.machine, Machine) else None
    with located(workspace):
        if not is_mat_file(workspace):
            # This names the cause if the file is missing or cannot be read.
            read_bytes(workspace)
            raise InputError(_NO_WORKSPACE)
        with opened_mat(workspace) as variables:
            if "stf" not in variables:
                raise InputError(_NO_WORKSPACE)
            contents = Workspace(variables)
            grids = bixel_grids(contents)
        if len(grids) != len(delivery.beams):
            raise InputError(
                f"it has {len(grids)} beams and the delivery has {len(delivery.beams)}; weights "
                "are given for all beams together"
            )
        bixel_mu = [_bixel_mu(*pair, machine) for pair in zip(delivery.beams, grids, strict=True)]
    return np.concatenate(bixel_mu) / contents.mu_per_weight


def _bixel_mu(beam: BeamDelivery, grid: BixelGrid, machine: Machine | None) -> Floats:
    planned, wanted_deg = beam.planned, grid.empty.gantry_deg
    if apart_deg(planned.gantry_deg, wanted_deg).max() > SAME_ANGLE_DEG:
        raise InputError(
            f"{grid.empty.name} is at gantry {wanted_deg:g}, and delivered beam {planned.number} "
            "is not"
        )
    return on_bixels(beam.actual, grid.empty, Head.of(machine, planned))[grid.rows, grid.columns]
