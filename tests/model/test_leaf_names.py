"""The makers' names for leaves."""

import numpy as np
import pytest

import mlcsim
from mlc_model.leaf_names import leaf_name
from mlc_model.plan import Beam, Layer, Leaf


def shut_beam(profile):
    layers = []
    for edges in mlcsim.load_machine(profile).mlc.layer_edges_mm:
        tips = np.zeros((2, len(edges) - 1))
        layers.append(Layer(edges, tips, tips))
    return Beam([0, 1], tuple(layers))


@pytest.mark.parametrize(
    ("profile", "maker", "leaf", "name"),
    [
        ("truebeam-millennium120", "", Leaf(28, "left"), "left leaf 28 (B28)"),
        ("truebeam-hd120", "", 60, "right leaf 1 (A1)"),
        ("halcyon", "", Leaf(5, "left"), "left leaf 5 (distal B5)"),
        ("halcyon", "", Leaf(29, "right", 2), "right leaf 29 of layer 2 (proximal A29)"),
        ("clinac-millennium80", "Varian Medical Systems", Leaf(3, "right"), "right leaf 3 (A3)"),
        ("elekta-agility", "Elekta", Leaf(1, "right"), "right leaf 1 (Y1 leaf 80)"),
        ("elekta-mlci2", "ELEKTA", Leaf(40, "left"), "left leaf 40 (Y2 leaf 1)"),
        # Two makers build each of these, and number them from opposite ends.
        ("elekta-agility", "", Leaf(1, "right"), "right leaf 1"),
        ("clinac-millennium80", "", Leaf(3, "right"), "right leaf 3"),
        ("siemens-160", "Siemens", Leaf(1, "right"), "right leaf 1"),
    ],
)
def test_a_leaf_gets_its_makers_name_only_where_that_is_certain(profile, maker, leaf, name):
    assert leaf_name(shut_beam(profile), leaf, maker) == name
