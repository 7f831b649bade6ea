"""Maps in NumPy's .npy format."""

import io

import numpy as np

from mlc_io.map_options import Matrix
from mlc_model.errors import InputError

MAGIC = b"\x93NUMPY"


def matrices_in_npy(data: bytes) -> list[Matrix]:
    """Return the one matrix, or each matrix along the first axis of a 3-D array."""
    try:
        array = np.load(io.BytesIO(data), allow_pickle=False)
    except Exception as error:
        raise InputError(f"not a readable .npy array of numbers ({error})") from None
    if array.dtype.kind not in "biuf":
        raise InputError(f"the array holds {array.dtype}, not real numbers")
    return [Matrix(each) for each in (array if array.ndim == 3 else [np.atleast_2d(array)])]
