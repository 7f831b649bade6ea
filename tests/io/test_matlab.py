"""MATLAB files of every version, and matRad workspaces as maps, dose cases and weights."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.io
import scipy.sparse

import mlcsim
from mlcsim import InputError
from mlcsim.planning.bixel_weights import delivered_weights

from mat_files import WEIGHTS, save_version_7, save_version_7_3, workspace
from rtplans import stated_settings
from support import data


@pytest.fixture(params=[save_version_7, save_version_7_3])
def save(request, tmp_path):
    return lambda variables: request.param(tmp_path / "saved.mat", variables)


def test_weights_become_placed_maps_with_their_settings(save):
    first, second = mlcsim.read_fluences(save(workspace()))
    assert first.values == pytest.approx(np.array([[40, 20], [80, 0]]))
    assert (first.x_edges_mm.tolist(), first.y_edges_mm.tolist()) == ([10, 20, 30], [0, 10, 20])
    settings = second.settings
    assert (second.gantry_deg, settings.couch_deg, settings.energy_mv) == (270, 20, 10)
    assert (settings.isocentre_mm, settings.fractions) == ((1, -2, 3), 30)


def test_a_dose_case_has_the_same_settings(save):
    path = save(workspace())
    case = mlcsim.read_dose_case(path)
    assert case.matrix @ (200 * np.array(WEIGHTS)) == pytest.approx([0.4, 0.7])
    assert case.bixel_x_mm.tolist() == [25, 15, 15, -5, 5]
    assert list(case.settings) == [each.settings for each in mlcsim.read_fluences(path)]


def test_an_optimised_plan_keeps_the_workspaces_settings(tmp_path):
    case = mlcsim.read_dose_case(save_version_7(tmp_path / "a.mat", workspace()))
    plan = mlcsim.optimize_dose(case, {"target": {"dose_gy": 2}}, "ideal").plan
    assert [each.settings for each in plan.beams] == list(case.settings)


def test_a_workspace_goes_to_dicom_and_its_weights_come_back(cli, tmp_path):
    path = save_version_7(tmp_path / "a.mat", workspace())
    assert cli("sequence", path, "-m", "ideal", "--out", "a.dcm", "--weights", "w.mat").status == 0
    assert scipy.io.loadmat("w.mat")["w"] == pytest.approx(np.c_[WEIGHTS])
    second = stated_settings("a.dcm")[1, 2]
    assert (second["angles"], second["isocentre"]) == ([270, 0, 20], [1, -2, 3])
    assert (second["energy"], second["fractions"]) == (10, 30)
    leaky = ("-m", "ideal", "--set", "mlc.transmission=0.1")
    cli("verify", "a.dcm", *leaky, "--target", path, "--weights", "w.csv")
    # The second beam has 100 MU, and its first bixel is under a leaf for 40 of them.
    assert np.loadtxt("w.csv")[3:] == pytest.approx([(60 + 0.1 * 40) / 200, 0.5])


def test_weights_follow_a_turned_collimator_and_refuse_other_beams(tmp_path):
    path = save_version_7(tmp_path / "a.mat", workspace())
    maps = mlcsim.read_fluences(path)
    turned = [replace(each.seen_from_collimator(1), collimator_deg=90) for each in maps]
    delivery = mlcsim.simulate(mlcsim.sequence(turned, "ideal"), "ideal")
    assert delivered_weights(delivery, path) == pytest.approx(WEIGHTS)
    for wrong, message in ((maps[::-1], "is at gantry 0"), (maps[:1], "it has 2 beams")):
        with pytest.raises(InputError, match=message):
            delivered_weights(mlcsim.simulate(mlcsim.sequence(wrong, "ideal"), "ideal"), path)


def test_an_isocentre_from_matrad_2_is_moved_into_patient_coordinates(save):
    ct = {"x": -100.0, "y": -50.0, "z": 20.0, "resolution": {"x": 2.0, "y": 2.0, "z": 3.0}}
    dij = {"ctGrid": ct, "doseGrid": {"isoCenterOffset": np.zeros(3)}}
    fluence = mlcsim.read_fluence(save(workspace(dij=dij)), map=1)
    assert fluence.settings.isocentre_mm == (-101, -54, 20)
    assert "taken as 100 MU" in fluence.notes[0]


def test_a_case_from_pyradplan_is_refused_by_name_but_its_weights_are_read(save):
    path = save(workspace(first_index=0))
    with pytest.raises(InputError, match="pyRadPlan"):
        mlcsim.read_dose_case(path)
    assert len(mlcsim.read_fluences(path)) == 2


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"resultGUI": {"w": np.ones(4)}}, "4 weights, but stf has 5"),
        ({"resultGUI": {"w": -np.ones(5)}}, "cannot be negative"),
        ({"resultGUI": {"w": np.full(5, np.nan)}}, "finite numbers"),
        ({"resultGUI": {"MU": 1.0}}, "no resultGUI.w"),
        ({"stf": {"radiationMode": "protons"}}, "protons"),
        ({"stf": {"gantryAngle": 0.0}}, "stf has no 'radiationMode'"),
        ({"stf": 3.0}, "stf is not a struct"),
    ],
)
def test_an_unusable_workspace_is_refused(changes, message, save):
    with pytest.raises(InputError, match=message):
        mlcsim.read_fluences(save(workspace(**changes)))


def test_a_named_map_is_read_beside_a_huge_matrix(save):
    values = np.array([[1.0, 2, 3], [4, 5, 6]])
    huge = scipy.sparse.csc_array((10**6, 3000))
    for variables in ({"dose": huge}, {"s": {"dose": huge}}, workspace()):
        path = save({"fluence": values, **variables})
        assert mlcsim.read_fluence(path, map="fluence").values.tolist() == values.tolist()
    with pytest.raises(InputError, match="limit is 2000"):
        mlcsim.read_fluence(save({"dose": huge}))


def test_a_cut_workspace_is_refused(save):
    path = save(workspace())
    content = path.read_bytes()
    for size in range(100, len(content) - 8, len(content) // 25):
        path.write_bytes(content[:size])
        with pytest.raises(InputError):
            mlcsim.read_dose_case(path)


def test_the_public_workspace_as_maps():
    maps = mlcsim.read_fluences(data("dose/matrad_workspace.mat"))
    assert [each.gantry_deg for each in maps] == [0, 180]
    assert maps[0].values.tolist() == [[100, 0, 100], [0, 100, 0], [100, 0, 100]]
    assert maps[1].settings.isocentre_mm == (-5, -5, -5)


OCTAVE = """# Created by Octave 9.2.0
# name: bixel
# type: scalar
10


# name: F
# type: matrix
# rows: 2
# columns: 3
 1 2 3
 4 5 6.5


# name: G
# type: int32 matrix
# ndims: 2
 2 2
  1
  2
  3
  4
"""


def test_octaves_default_text_format(tmp_path):
    (tmp_path / "a.mat").write_text(OCTAVE)
    maps = {each.name: each.values.tolist() for each in mlcsim.read_fluences(tmp_path / "a.mat")}
    assert maps == {"F": [[1, 2, 3], [4, 5, 6.5]], "G": [[1, 3], [2, 4]]}
    (tmp_path / "a.mat").write_text(OCTAVE[: OCTAVE.index(" 4 5")])
    with pytest.raises(InputError, match="cut short"):
        mlcsim.read_fluence(tmp_path / "a.mat")


def test_version_4_and_ascii_files(tmp_path):
    values = [[1.0, 2.0], [3.0, 4.0]]
    scipy.io.savemat(tmp_path / "a.mat", {"f": values}, format="4")
    np.savetxt(tmp_path / "b.mat", values)
    for path in tmp_path.iterdir():
        assert mlcsim.read_fluence(path).values.tolist() == values
