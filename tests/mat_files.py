"""Small matRad workspaces, saved as MATLAB's versions 7 and 7.3 save them."""

import itertools

import h5py
import numpy as np
import scipy.io
import scipy.sparse

WEIGHTS = [0.1, 0.2, 0.4, 0.3, 0.5]


def cells(*items):
    row = np.empty((1, len(items)), object)
    for column, value in enumerate(items):
        row[0, column] = value
    return row


def workspace(first_index=1, **changes):
    """Return two beams: three bixels in an L, and two in a row. A list is a struct array."""

    def beam(gantry, couch, *places):
        return {
            "radiationMode": "photons",
            "gantryAngle": gantry,
            "couchAngle": couch,
            "bixelWidth": 10.0,
            "isoCenter": np.array([1.0, -2, 3]),
            "ray": [{"rayPos_bev": np.array([x, 0.0, y]), "energy": 10.0} for x, y in places],
        }

    return {
        "stf": [beam(0.0, 0.0, (25, 5), (15, 5), (15, 15)), beam(-90.0, 20.0, (-5, -5), (5, -5))],
        "pln": {"numOfFractions": 30.0},
        "resultGUI": {"w": np.array(WEIGHTS)},
        "dij": {
            "weightToMU": 200.0,
            "beamNum": np.array([0.0, 0, 0, 1, 1]) + first_index,
            "rayNum": np.array([0.0, 1, 2, 0, 1]) + first_index,
            "physicalDose": cells(scipy.sparse.csc_array(np.eye(2, 5) + np.eye(2, 5, 3))),
        },
        "cst": cells(0.0, "target", "TARGET", cells(np.array([1.0, 2.0]))),
    } | changes


def save_version_7(path, variables, compressed=False):
    def stored(value):
        if isinstance(value, list):
            array = np.empty(len(value), [(key, object) for key in value[0]])
            for index, struct in enumerate(value):
                array[index] = tuple(map(stored, struct.values()))
            return array
        return value

    scipy.io.savemat(
        path, {name: stored(value) for name, value in variables.items()}, do_compression=compressed
    )
    return path


def save_version_7_3(path, variables):
    """Lay the variables out in HDF5 as MATLAB does."""
    names = map(str, itertools.count())

    def references(group, name, values):
        nodes = [put(group.file.require_group("#refs#"), next(names), each) for each in values]
        return group.create_dataset(name, data=[[n.ref] for n in nodes], dtype=h5py.ref_dtype)

    def put(group, name, value):
        if isinstance(value, dict):
            node, kind = group.create_group(name), "struct"
            for key, field in value.items():
                put(node, key, field)
        elif isinstance(value, list):
            node, kind = group.create_group(name), "struct"
            for key in value[0]:
                references(node, key, [struct[key] for struct in value])
        elif isinstance(value, str):
            node, kind = (
                group.create_dataset(name, data=np.uint16([[ord(c)] for c in value])),
                "char",
            )
        elif isinstance(value, tuple):
            # A shape stands for an array of zeros, which takes no room in the file.
            node, kind = group.create_dataset(name, value[::-1], float, chunks=True), "double"
        elif scipy.sparse.issparse(value):
            node, kind = group.create_group(name), "double"
            node.update(data=value.data, ir=np.uint64(value.indices), jc=np.uint64(value.indptr))
            node.attrs["MATLAB_sparse"] = np.uint64(value.shape[0])
        elif np.asarray(value).dtype == object:
            node, kind = references(group, name, value.ravel()), "cell"
        else:
            node, kind = group.create_dataset(name, data=np.atleast_2d(value).T), "double"
        node.attrs["MATLAB_class"] = np.bytes_(kind)
        return node

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            put(file, name, value)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    return path
