"""A MATLAB file's large arrays are never read unless they are picked, and fit the limits."""

import tracemalloc
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse

import mlcsim
from mlc_io.matlab import level5
from mlc_io.matlab.mat_file import opened_mat
from mlc_io.matlab.values import loaded
from mlcsim import InputError

from mat_files import cells, save_version_7, save_version_7_3, workspace

MAP = np.array([[1.0, 2, 3], [4, 5, 6]])
CT = 96, 96, 160
"""12 MB as doubles."""


@contextmanager
def within_8_mb():
    tracemalloc.start()
    try:
        yield
        assert tracemalloc.get_traced_memory()[1] < 8e6
    finally:
        tracemalloc.stop()


@pytest.fixture(params=["6", "7", "7.3"])
def with_cube(request, tmp_path):
    """Save what a function makes of a CT cube."""

    def save(variables):
        path = tmp_path / "large.mat"
        if request.param == "7.3":
            return save_version_7_3(path, variables(CT))
        return save_version_7(path, variables(np.zeros(CT)), compressed=request.param == "7")

    mlcsim.read_fluences(save_version_7_3(tmp_path / "imports.mat", workspace()))
    return save


def test_a_small_map_is_read_beside_a_ct_cube(with_cube):
    path = with_cube(lambda ct: {"ct": ct, "map": MAP, "case": {"ct": cells(ct), "map": 2 * MAP}})
    with within_8_mb():
        assert (mlcsim.read_fluence(path, map="map").values == MAP).all()
        assert (mlcsim.read_fluence(path, map="case.map").values == 2 * MAP).all()
        assert (mlcsim.read_fluence(path, map="case.ct(9)").values == np.zeros(CT[:2])).all()
        with pytest.raises(InputError, match=r"holds 322 maps .* map, 2 x 3"):
            mlcsim.read_fluence(path)


def test_a_workspace_is_read_without_its_dose_cubes(with_cube):
    small = workspace()
    path = with_cube(
        lambda ct: (
            small
            | {
                "resultGUI": {"physicalDose": ct} | small["resultGUI"],
                "dij": {"ct": ct} | small["dij"],
            }
        )
    )
    with within_8_mb():
        assert mlcsim.read_fluence(path, map=2).values.tolist() == [[60, 100]]
        assert mlcsim.read_dose_case(path).matrix.shape == (2, 5)


@pytest.mark.parametrize(
    "shape", [(120, 2000, 2000), (2000, 2000, 120), (60000, 8000), (2, 2, 10**8)]
)
@pytest.mark.parametrize("place", [lambda a: a, lambda a: {"inner": cells(a)}])
def test_a_huge_array_in_a_tiny_file_is_refused_from_its_shape(shape, place, tmp_path):
    path = save_version_7_3(tmp_path / "huge.mat", {"a": place(shape)})
    with within_8_mb(), pytest.raises(InputError, match=r"cells in all|2000 a side|too many"):
        mlcsim.read_fluences(path)


def test_huge_weights_and_a_huge_dose_matrix_are_refused_from_their_shapes(tmp_path):
    huge = 120, 2000, 2000
    dij = workspace()["dij"] | {"physicalDose": cells(huge)}
    path = save_version_7_3(tmp_path / "huge.mat", workspace(resultGUI={"w": huge}, dij=dij))
    with within_8_mb():
        with pytest.raises(InputError, match=r"resultGUI\.w holds 480000000 numbers"):
            mlcsim.read_fluences(path)
        with pytest.raises(InputError, match="physicalDose is 120 x 2000 x 2000"):
            mlcsim.read_dose_case(path)


@pytest.mark.parametrize("save", [save_version_7, save_version_7_3])
def test_each_page_of_a_stack_is_that_page(save, tmp_path):
    stack = np.arange(24.0).reshape(2, 3, 4)
    maps = mlcsim.read_fluences(save(tmp_path / "stack.mat", {"s": stack}))
    assert (np.stack([each.values for each in maps], axis=2) == stack).all()


@pytest.fixture
def always_walked(monkeypatch):
    monkeypatch.setattr(level5, "_LARGEST_WHOLE_VARIABLE_BYTES", 0)
    monkeypatch.setattr(level5, "_SMALL_ARRAY_BYTES", 40)


def assert_same(ours, theirs):
    ours = loaded(ours)
    if scipy.sparse.issparse(theirs):
        assert (ours != theirs).nnz == 0
    elif theirs.dtype.names:
        assert (ours.shape, ours.dtype.names) == (theirs.shape, theirs.dtype.names)
        for name in theirs.dtype.names:
            assert_same(ours[name], theirs[name])
    elif theirs.dtype == object:
        assert ours.shape == theirs.shape
        for own, other in zip(ours.flat, theirs.flat, strict=True):
            assert_same(own, other)
    else:
        assert np.array_equal(ours, theirs) or ours.size == theirs.size == 0


@pytest.mark.usefixtures("always_walked")
def test_the_walk_agrees_with_scipy_on_files_that_matlab_wrote():
    folder = Path(scipy.io.matlab.__file__).parent / "tests/data"
    kinds = (
        "cell",
        "cellnest",
        "emptycell",
        "structarr",
        "structnest",
        "3dmatrix",
        "sparse",
        "unicode",
    )
    paths = [path for kind in kinds for path in folder.glob(f"test{kind}_[5-7]*.mat")]
    if not paths:
        pytest.skip("this SciPy was installed without its test files")
    for path in paths:
        with opened_mat(path) as variables:
            assert variables
            for name, value in variables.items():
                assert_same(value, scipy.io.loadmat(path)[name])


@pytest.mark.usefixtures("always_walked")
def test_a_huge_struct_is_unpacked_only_as_far_as_its_fields_are_used(tmp_path, monkeypatch):
    monkeypatch.setattr(level5, "_MOST_CHECKED_BYTES", 0)
    noise = np.random.default_rng(0).random((40, 40))
    variables = workspace()
    variables["dij"] = variables.pop("dij") | {"cube": noise, "last": 1.0}
    path = save_version_7(tmp_path / "a.mat", variables, compressed=True)
    assert (mlcsim.read_fluence(path, map="dij.cube").values == noise).all()
    path.write_bytes(path.read_bytes()[:-5000] + bytes(5000))
    assert mlcsim.read_fluence(path, map=2).values.tolist() == [[60, 100]]
    with pytest.raises(InputError, match="not a readable"):
        mlcsim.read_fluence(path, map="dij.cube")


@pytest.mark.usefixtures("always_walked")
def test_a_damaged_variable_is_refused_or_its_maps_are_right(tmp_path):
    path = save_version_7(tmp_path / "a.mat", {"s": {"a": MAP, "b": cells(MAP)}}, compressed=True)
    content = path.read_bytes()
    for place in range(level5.HEADER_BYTES, len(content)):
        path.write_bytes(content[:place] + bytes([content[place] ^ 0x15]) + content[place + 1 :])
        try:
            maps = mlcsim.read_fluences(path)
        except InputError:
            continue
        assert [each.values.tolist() for each in maps] == [MAP.tolist()] * 2
