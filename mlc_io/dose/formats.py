"""Reading a dose case from a file of either kind."""

from mlc_io.dose import matrad, npz
from mlc_io.files import PathLike, read_bytes
from mlc_io.matlab.mat_file import MAGIC, is_mat_file, opened_mat
from mlc_io.matlab.values import MAX_WORKSPACE_BYTES
from mlc_model.dose_case import DoseCase
from mlc_model.errors import InputError, located


def read_dose_case(path: PathLike) -> DoseCase:
    """Read how much dose each bixel gives each voxel, from an `.npz` file or a matRad workspace.

    Args:
        path: A matRad workspace with `dij`, `cst` and `stf`, saved in any MATLAB version. Or an
            `.npz` archive with a CSR matrix of Gy per MU, voxels by bixels (`data`, `indices`,
            `indptr`, `shape`); `voxel_structure`, which indexes `structure_names`; each bixel's
            `bixel_beam`, `bixel_x_mm` and `bixel_y_mm`; `bixel_mm`; and each beam's `gantry_deg`.

    Returns:
        The case. From a workspace it also has each beam's energy, couch angle and isocentre, and
        the number of fractions.

    Raises:
        InputError: If the file is damaged, lacks a part, or its beams are not photons.
    """
    with located(path):
        # A pipe can be read only once, so its content is handed on.
        data = None if is_mat_file(path) else read_bytes(path, MAX_WORKSPACE_BYTES)
        if data is None or data.startswith(MAGIC):
            with opened_mat(data or path) as variables:
                return matrad.case_from_matrad(variables)
        if data.startswith(b"PK"):
            return npz.case_from_npz(data)
        raise InputError("this is neither an .npz dose case nor a matRad workspace")
