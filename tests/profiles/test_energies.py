"""Values for each energy, whose values are shipped ones, and which MLCs are the same model."""

import numpy as np
import pytest

import mlcsim
from machine_profiles.capability import lacking, settings_on
from machine_profiles.energy import Energy
from machine_profiles.lookup import shipped_head_keys
from machine_profiles.writer import profile_toml
from mlc_model.beam_settings import BeamSettings
from mlcsim import Beam, InputError, Layer, Plan, load_machine

GAP, TRANSMISSION = "mlc.dosimetric_gap_mm", "mlc.transmission"
TWO_ENERGIES = """
extends = "truebeam-millennium120"
[energy.6X]
transmission = 0.02
[energy.10FFF]
transmission = 0.01
dosimetric_gap_mm = 1.2
max_dose_rate_mu_min = 1800
"""


@pytest.fixture
def profile(tmp_path):
    def write(text, name="bunker.toml"):
        (tmp_path / name).write_text(text)
        return load_machine(tmp_path / name)

    return write


def slit(machine, **settings):
    """Return 60 MU through a slit 10 mm wide, in jaws of 40 x 20 mm."""
    (edges,) = machine.mlc.layer_edges_mm
    tips = np.full((2, len(edges) - 1), 5.0)
    jaws = {"x_jaws_mm": [[-20, 20]] * 2, "y_jaws_mm": [[-10, 10]] * 2}
    return Beam([0, 60], (Layer(edges, -tips, tips),), **jaws, **settings)


@pytest.mark.parametrize(
    ("given", "name"),
    [
        (6, "6X"),
        (6.0, "6X"),
        (np.float64(18), "18X"),
        ("6x", "6X"),
        ("6 MV", "6X"),
        ("X06", "6X"),
        ("10FFF", "10FFF"),
        ("10X-FFF", "10FFF"),
        ("6 MV fff", "6FFF"),
        ("2.5X", "2.5X"),
    ],
)
def test_an_energy_is_read_as_clinics_write_it(given, name):
    assert str(Energy.parse(given)) == name


@pytest.mark.parametrize("given", ["6E", "6 MeV", -6, "-6X", 0, 6000, "FFF", True, "6-10", np.nan])
def test_what_is_no_photon_energy_is_refused(given):
    with pytest.raises(InputError, match="no photon energy"):
        Energy.parse(given)


@pytest.mark.parametrize(
    ("settings", "transmission", "gap_mm", "time_s"),
    [
        ({"energy_mv": 10, "fluence_mode": "FFF"}, 0.01, 1.2, 2.0),
        ({"energy_mv": 10, "dose_rate_mu_min": 1200}, 0.01, 1.2, 3.0),
        ({"energy_mv": 10, "fluence_mode": "standard"}, 0.015, 1.6, 6.0),
        ({"energy_mv": 6, "fluence_mode": "FFF"}, 0.015, 1.6, 1.5),
        ({"energy_mv": 6}, 0.02, 1.6, 6.0),
        ({}, 0.02, 1.6, 6.0),
    ],
)
def test_a_beam_has_the_head_and_the_rate_of_its_energy(
    profile, settings, transmission, gap_mm, time_s
):
    machine = profile(TWO_ENERGIES)
    beam = slit(machine, **settings)
    open_mm = 10 + gap_mm
    by_hand = 60 * 20 * (open_mm + transmission * (40 - open_mm))
    assert mlcsim.plan_fluence(beam, 1, machine).values.sum() == pytest.approx(by_hand)
    assert mlcsim.simulate(Plan([beam]), machine).delivery_time_s == pytest.approx(time_s, abs=0.07)


def test_a_written_profile_keeps_its_energies_and_can_be_hashed(profile):
    machine = profile(TWO_ENERGIES + "[energy.2.5X]\nmax_dose_rate_mu_min = 60\n[energy.15X]\n")
    assert list(machine.energy) == ["6X", "10FFF", "2.5X", "15X"]
    again = profile(profile_toml(machine), "again.toml")
    assert again == machine
    assert hash(again) == hash(machine)


def test_a_profile_that_extends_another_adds_to_its_tables(profile):
    profile(TWO_ENERGIES)
    child = profile('extends = "bunker.toml"\n[energy.10X-FFF]\ntransmission = 0.03', "child.toml")
    mlc = child.at_energy("10FFF").mlc
    assert (mlc.transmission, mlc.dosimetric_gap_mm) == (0.03, 1.2)


def test_an_override_that_an_energy_hides_is_not_dropped_in_silence(profile):
    with pytest.warns(UserWarning, match=r"set energy\.10FFF\.dosimetric_gap_mm"):
        load_machine(profile(TWO_ENERGIES), {GAP: 2})


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[energy.6X]\n[energy.6]", "are the same beam"),
        ("[energy.6E]\ntransmission = 0.01", "no photon energy"),
        ("energy = 6", "beam.energies_mv"),
        ("[energy]\ntransmission = 0.01", r"\[energy.10FFF\]"),
        ("[energy.6X]\ntransmission = 1.5", r"6X\]: transmission is 1.5"),
        ("[energy.6X]\ntransmision = 0.01", "Did you mean 'transmission'"),
        ("[beam]\nflattened = false\n[energy.6X]", r"call it \[energy.6FFF\]"),
    ],
)
def test_a_wrong_table_is_refused(profile, text, message):
    with pytest.raises(InputError, match=message):
        profile(f'extends = "ideal"\n{text}')


def test_a_table_gives_the_machine_that_beam_and_no_other(profile):
    machine = profile('extends = "clinac-hd120"\n[beam]\nenergies_mv = [6]\n[energy.10FFF]')
    assert not lacking(slit(machine, energy_mv=10, fluence_mode="FFF"), machine)
    assert lacking(slit(machine, energy_mv=10, fluence_mode="standard"), machine)
    assert lacking(slit(machine, energy_mv=6, fluence_mode="FFF"), machine)
    with pytest.raises(InputError, match="only 6 MV and 10FFF"):
        settings_on(machine, None, "15X")


@pytest.mark.parametrize(
    ("name", "overrides", "energy", "expected"),
    [
        ("truebeam-hd120", {}, None, None),
        ("truebeam-hd120", {"beam.energies_mv": [10]}, None, (10, None, None)),
        ("truebeam-hd120", {"beam.flattened": False}, None, (None, "FFF", None)),
        ("truebeam-hd120", {}, "10FFF", (10, "FFF", 2400)),
        ("truebeam-hd120", {}, "6FFF", (6, "FFF", 1400)),
        ("truebeam-hd120", {}, 15, (15, "standard", 600)),
    ],
)
def test_a_new_beam_states_what_an_export_could_not_guess(name, overrides, energy, expected):
    settings, notes = settings_on(load_machine(name, overrides), None, energy)
    assert settings == (expected and BeamSettings(*expected))
    assert not notes


def test_shipped_values_are_told_from_the_users_own(profile):
    shipped = load_machine("truebeam-millennium120")
    assert shipped_head_keys(shipped) == (GAP, TRANSMISSION)
    assert shipped_head_keys(load_machine("clinac-hd120")) == (GAP, TRANSMISSION)
    assert shipped_head_keys(load_machine("ideal")) == ()
    # A measured value may happen to be the shipped one.
    assert shipped_head_keys(load_machine(shipped, {TRANSMISSION: 0.015})) == (GAP,)
    printed = profile_toml(shipped)
    assert shipped_head_keys(profile(printed)) == (GAP, TRANSMISSION)
    edited = printed.replace("dosimetric_gap_mm = 1.6", "dosimetric_gap_mm = 1.45")
    assert shipped_head_keys(profile(edited)) == (TRANSMISSION,)
    machine = profile(TWO_ENERGIES)
    keys = [shipped_head_keys(machine.at_energy(each)) for each in ("10FFF", "6X", "15X")]
    assert keys == [(), (GAP,), (GAP, TRANSMISSION)]


@pytest.mark.parametrize(
    ("first", "overrides", "second", "same"),
    [
        ("truebeam-millennium120", {TRANSMISSION: 0.02}, "clinac-millennium120", True),
        ("truebeam-millennium120", {}, "truebeam-hd120", False),
        ("clinac-hd120", {"mlc.leaf_widths_mm": "10x10,40x5,10x10"}, "clinac-millennium120", True),
        ("elekta-agility", {}, "siemens-160", False),
        ("ideal", {"mlc.leaf_widths_mm": "80x5"}, "siemens-160", True),
        ("ideal", {}, "ideal-icc", True),
        ("ideal", {}, "halcyon", False),
    ],
)
def test_the_model_of_mlc_is_not_changed_by_measured_values(first, overrides, second, same):
    assert load_machine(first, overrides).mlc.is_same_model(load_machine(second).mlc) is same


@pytest.mark.parametrize("table", ["mlc", "energy.6X"])
def test_a_transmission_that_looks_like_a_percentage_is_kept_with_a_warning(profile, table):
    with pytest.warns(UserWarning, match=r"0\.4 means 40%; for 0\.4%, write 0\.004"):
        machine = profile(f'extends = "elekta-agility"\n[{table}]\ntransmission = 0.4')
    assert machine.at_energy(6).mlc.transmission == 0.4
