"""Numbers are taken in every form that NumPy and the standard library give them."""

from decimal import Decimal
from fractions import Fraction

import numpy as np
import pytest

import mlcsim
from mlc_model.arguments import checked_number, checked_switch, checked_whole
from mlcsim import Beam, InputError

FORMS = [
    int, float, np.int64, np.float32, Decimal, Fraction, np.array,
    lambda value: np.array(float(value)), lambda value: np.array([value]),
]  # fmt: skip


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_a_number_is_that_number(form):
    assert repr(checked_whole(form(5), "levels", 1, 9)) == "5"
    assert repr(checked_number(form(5), "pixel_mm", 0, above=True)) == "5.0"
    assert checked_switch(form(0), "arc") is False


@pytest.mark.parametrize("value", [2.5, 0, 10, "5", True, None, np.nan, np.inf, [5], 10**400, 5j])
def test_anything_else_is_refused_by_name(value):
    with pytest.raises(InputError, match=r"^levels is .*; give a whole number from 1 to 9$"):
        checked_whole(value, "levels", 1, 9)


def test_a_long_seed_keeps_its_digits():
    assert checked_whole(np.int64(2**63 - 1), "seed", 0, 2**63 - 1) == 2**63 - 1


@pytest.mark.parametrize("form", FORMS)
def test_a_beam_keeps_plain_numbers_and_is_picked_by_any(form, tmp_path):
    beam = Beam([0, 1], number=form(2), energy_mv=form(10), collimator_deg=form(90))
    mlcsim.write_plan(mlcsim.Plan([Beam([0, 1]), beam]), tmp_path / "plan.json")
    for picked in (form(2), [form(2)]):
        (read,) = mlcsim.read_plan(tmp_path / "plan.json", picked).beams
        assert repr((read.number, read.energy_mv, read.collimator_deg)) == "(2, 10.0, 90.0)"


def test_the_leaf_axis_may_be_a_capital():
    assert [Beam([0, 1], leaf_axis=axis).leaf_axis for axis in "XY"] == ["x", "y"]


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("leaf_axis", "z"),
        ("energy_mv", -6),
        ("energy_mv", "6X"),
        ("collimator_deg", np.nan),
        ("couch_deg", None),
        ("number", 1.5),
        ("fractions", 2.5),
        ("source_axis_mm", -1000),
        ("dose_rate_mu_min", 0),
    ],
)
def test_a_beam_refuses_a_senseless_setting(name, value):
    with pytest.raises(InputError, match=f"^{name} is"):
        Beam([0, 1], **{name: value})
