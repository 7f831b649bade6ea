from pathlib import Path

import numpy as np
import pytest

import mlcsim
from machine_profiles.machine import Machine
from mlc_io.toml_file import flattened
from mlcsim import InputError, load_machine, machine_names


@pytest.mark.parametrize(
    ("name", "pairs", "half_field_mm"),
    [
        ("truebeam-millennium120", [60], [200]),
        ("clinac-millennium120", [60], [200]),
        ("truebeam-hd120", [60], [110]),
        ("halcyon", [28, 29], [140, 145]),
        ("elekta-agility", [80], [200]),
        ("elekta-mlci", [40], [200]),
        ("siemens-58", [29], [200]),
        ("siemens-160", [80], [200]),
        ("ideal", [], []),
    ],
)
def test_leaf_edges_follow_from_the_widths(name, pairs, half_field_mm):
    layers = load_machine(name).mlc.layer_edges_mm
    assert [len(edges) - 1 for edges in layers] == pairs
    assert [edges[-1] for edges in layers] == half_field_mm
    assert all(np.array_equal(edges, -edges[::-1]) for edges in layers)


@pytest.mark.parametrize("name", machine_names())
def test_a_shown_profile_loads_as_the_same_machine(name, cli, tmp_path):
    (tmp_path / "copy.toml").write_text(cli("machines", name).out)
    machine = load_machine(tmp_path / "copy.toml")
    assert machine == load_machine(name)
    assert {*machine.assumed, *machine.fitted} <= set(flattened(Machine().model_dump()))


def test_a_profile_of_the_first_release_has_none_of_the_later_physics():
    old = load_machine(Path(__file__).parents[1] / "compatibility/v1/profile.toml")
    leaves = [
        mlcsim.Layer(edges, [[0] * (len(edges) - 1)] * 2, [[9] * (len(edges) - 1)] * 2)
        for edges in old.mlc.layer_edges_mm
    ]
    turning = mlcsim.Beam([0, 40], leaves, collimator_path_deg=[0, 90], gantry_deg=[0, 12])
    assert mlcsim.simulate(turning, old).delivery_time_s == pytest.approx(60 * 40 / 800, abs=1e-9)


def test_a_profile_extends_another_beside_it(tmp_path):
    (tmp_path / "base.toml").write_text('extends = "halcyon"\nmlc.max_span_mm = 100')
    (tmp_path / "ours.toml").write_text('extends = "base.toml"\n[mlc]\nmax_speed_mm_s = 12')
    machine = load_machine(tmp_path / "ours.toml")
    assert (machine.name, machine.mlc.max_speed_mm_s, machine.mlc.max_span_mm) == ("ours", 12, 100)
    assert machine.mlc.transmission == 0.004
    assert "mlc.max_span_mm" not in machine.assumed


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[mlc]\nmax_sped_mm_s = 1", "Did you mean 'mlc.max_speed_mm_s'"),
        ("transmission = 0.1", "Did you mean 'mlc.transmission'"),
        ("mlc.max_speed_mm_s = -1", "mlc.max_speed_mm_s is -1"),
        ("mlc.max_speed_mm_s = true", "true or false"),
        ("mlc.lag_s = nan", "mlc.lag_s is nan"),
        ("mlc.lag_s = 0,1", "decimal point"),
        ('mlc.leaf_widths_mm = "forty"', "count and a width"),
        ('extends = "bad.toml"', "extends itself"),
        ('extends = "halycon"', "Did you mean 'halcyon'"),
        ("format_version = 2", "Upgrade mlcsim"),
        ("", "empty"),
    ],
)
def test_bad_profiles_name_the_file_and_the_cause(text, message, tmp_path):
    (tmp_path / "bad.toml").write_text(text)
    with pytest.raises(InputError, match=rf"bad\.toml: .*{message}"):
        load_machine(tmp_path / "bad.toml")


@pytest.mark.filterwarnings("ignore:.*read as cp1252")
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_profile_saved_on_windows_reads_the_same(encoding, tmp_path):
    text = 'description = "Bunker Süd"\r\nextends = "ideal"\r\n'
    (tmp_path / "a.TOML").write_bytes(text.encode(encoding))
    assert load_machine(tmp_path / "a.TOML").description == "Bunker Süd"


def test_a_guessed_code_page_is_not_guessed_silently(tmp_path):
    (tmp_path / "a.toml").write_bytes('description = "Süd"'.encode("cp1252"))
    with pytest.warns(UserWarning, match="save it as UTF-8"):
        load_machine(tmp_path / "a.toml")


@pytest.mark.parametrize(
    "widths", ["14x5, 32x2,5, 14x5", "14x5,32x2,5,14x5", "80x2,5", "5, 2,5, 2,5, 5", "10x0,5"]
)
def test_a_decimal_comma_in_the_leaf_widths_is_refused(widths):
    with pytest.raises(mlcsim.InputError, match="decimal comma"):
        mlcsim.load_machine("ideal", {"mlc.leaf_widths_mm": widths})


@pytest.mark.parametrize(
    ("widths", "pairs"),
    [("65,27x10,65", 29), ("65, 27x10,65", 29), ("10,5,5", 3), ("32x2, 5", 33), ("2x2.5,4x5", 6)],
)
def test_commas_without_spaces_still_part_leaf_widths(widths, pairs):
    (edges,) = mlcsim.load_machine("ideal", {"mlc.leaf_widths_mm": widths}).mlc.layer_edges_mm
    assert len(edges) == pairs + 1


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("mlc.dlg_mm", "mlc.dosimetric_gap_mm"),
        ("DLG", "mlc.dosimetric_gap_mm"),
        ("mlc.dosimetric_leaf_gap", "mlc.dosimetric_gap_mm"),
        ("mlc.minimum_leaf_gap", "mlc.min_gap_mm"),
        ("mlc.leaf_transmission_factor", "mlc.transmission"),
        ("mlc.interdigitation", "mlc.icc"),
        ("mlc.leaf_speed", "mlc.max_speed_mm_s"),
        ("beam.dose_rate", "beam.max_dose_rate_mu_min"),
        ("energy.6X.dlg_mm", "dosimetric_gap_mm"),
    ],
)
def test_the_clinics_word_for_a_key_leads_to_that_key(typed, meant):
    with pytest.raises(InputError, match=f"Did you mean '{meant}'"):
        load_machine("ideal", {typed: 1})


def test_the_clinics_words_name_only_real_keys():
    assert set(Machine.other_words.values()) <= set(flattened(Machine().model_dump()))
