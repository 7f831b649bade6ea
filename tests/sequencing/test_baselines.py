import numpy as np
import pytest
from hypothesis import given

import mlcsim
from mlcsim import decompose
from mlcsim.check.strategies import matrices


@given(matrices(8, 8, 12))
def test_siochi_has_no_tongue_and_groove_effect(matrix):
    found = decompose(matrix, "siochi")
    assert np.array_equal(found.matrix(matrix.shape[1]), matrix)
    assert found.tgi == 0


def test_siochi_extracts_where_that_pays(monkeypatch):
    sample = np.random.default_rng(0).integers(0, 12, (20, 3, 8))
    extracted = sum(decompose(matrix, "siochi").ns for matrix in sample)
    monkeypatch.setattr("sequencers.static.siochi._MOST_EXTRACTIONS", 0)
    assert extracted < sum(decompose(matrix, "siochi").ns for matrix in sample)


def test_xia_verhey_halves_the_levels():
    # 8 5 2, then 4 1 2, then 0 1 2, whose largest value calls for weights of 1.
    assert decompose([[8, 5, 2]], "xia-verhey").weights.tolist() == [4, 4, 1, 1]


def test_xia_verhey_under_icc_is_near_the_means_that_kalinowski_quotes():
    sample = np.random.default_rng(0).integers(0, 4, (100, 15, 15))
    found = [decompose(matrix, "xia-verhey", icc=True) for matrix in sample]
    assert np.mean([(d.tnmu, d.ns) for d in found], axis=0) == pytest.approx([19.5, 13.3], rel=0.1)


def test_a_method_that_cannot_honour_icc_names_those_that_can():
    with pytest.raises(mlcsim.InputError, match=r"interleaf collision.*Use exact, kalinowski"):
        mlcsim.sequence(mlcsim.FluenceMap.from_array([[1]]), "elekta-mlci", "engel")


def test_an_option_is_never_ignored_silently():
    with pytest.raises(mlcsim.InputError, match="no option objective; it is for exact"):
        decompose([[1]], "sweep", objective="time")


def test_compare_lists_each_method_or_why_not(cli, tmp_path):
    (tmp_path / "map.csv").write_text("3,6,4\n2,1,5\n")
    rows = {
        r["method"]: r
        for r in cli("compare", "map.csv", "-m", "siemens-58", "--json").json["methods"]
    }
    assert "interleaf collision" in rows["engel"]["skipped"]
    assert (rows["exact"]["tnmu"], rows["siochi"]["tgi"]) == (6, 0)
    assert "proven optimal" in cli("compare", "map.csv", "-m", "ideal").out
