import binascii
import json
import struct

import numpy as np
import pytest

import mlcsim
from mlcsim import InputError

from support import data, peer

VARIAN = ["3d.bin", "picket_fence.bin", "static_imrt.bin", "t3_mlc_speed.bin"]
VARIAN += ["A_demo.dlg", "A_static_imrt.dlg", "A_vmat.dlg"]
ELEKTA = ["integrity4_picket_fence.trf", "multi_fg.trf"]


def tips(name, bank):
    beams = mlcsim.read_log(data(f"logs/{name}")).beams
    return np.vstack([getattr(beam.actual.layers[0], bank) for beam in beams])


@pytest.fixture
def copied(tmp_path):
    """Copy logs, each through a function of its bytes, and return the first."""

    def copy(*names, change=lambda content: content):
        for name in names:
            (tmp_path / name).write_bytes(change(data(f"logs/{name}").read_bytes()))
        return tmp_path / names[0]

    return copy


@pytest.mark.parametrize("name", VARIAN + ELEKTA)
def test_each_log_reads_as_expected_and_passes(name, cli):
    expected = json.loads(data("logs/expected.json").read_text())[name]
    result = cli("log", data(f"logs/{name}"), "--json").json
    assert (result["samples"], result["period_s"]) == (expected["samples"], expected["period_s"])
    assert result["tnmu"] == pytest.approx(expected.get("mu"), abs=0.005)
    assert tips(name, "left_mm").shape[1] == expected["leaf_pairs"]
    assert result["passed"]


@pytest.mark.parametrize("name", ["A_vmat.dlg", "static_imrt.bin", "t3_mlc_speed.bin"])
def test_leaf_positions_agree_with_pylinac(name):
    theirs = peer("pylinac", "leaf_positions", str(data(f"logs/{name}")))
    assert (
        np.abs(np.hstack((tips(name, "right_mm"), -tips(name, "left_mm"))) - theirs).max() < 0.001
    )


@pytest.mark.parametrize("name", ELEKTA)
def test_leaf_positions_agree_with_pymedphys(name):
    theirs = peer("pymedphys", "trf_delivery", str(data(f"logs/{name}")))[2][:, ::-1]
    assert (
        np.abs(np.stack((tips(name, "right_mm"), -tips(name, "left_mm")), 2) - theirs).max() < 0.001
    )


def test_a_step_and_shoot_log_gives_back_its_segments():
    reports = [
        mlcsim.verify(mlcsim.read_log(data(f"logs/{n}")))
        for n in ("B_static_imrt.dlg", "static_imrt.bin")
    ]
    assert [(report.ns, report.holds) for report in reports] == [(13, 0), (7, 0)]


def test_sub_beams_become_beams(copied):
    def in_two(content):
        content = bytearray(content[:-2])
        content[1024:1024] = content[1024:1104]
        struct.pack_into("<i", content, 44 + 8 * 14 + 4, 2)
        struct.pack_into("<i", content, 1104, 6)
        return content + struct.pack("<H", binascii.crc_hqx(content, 0xFFFF))

    whole, split = (
        mlcsim.read_log(p)
        for p in (data("logs/static_imrt.bin"), copied("static_imrt.bin", change=in_two))
    )
    assert [mlcsim.verify(split).beams[k].ns for k in (0, 1)] == [3, 4]
    assert sum(b.actual.total_mu for b in split.beams) == pytest.approx(
        whole.beams[0].actual.total_mu
    )
    assert split.notes == ()


def test_a_missing_bank_is_named(copied):
    with pytest.raises(InputError, match=r"B file is missing; put B_demo\.dlg"):
        mlcsim.read_log(copied("A_demo.dlg"))


@pytest.mark.parametrize(
    "names", [["3d.bin"], ["multi_fg.trf"], ["A_demo.dlg", "B_demo.dlg"]], ids=str
)
@pytest.mark.parametrize("share", [0.0003, 0.5, 0.98])
def test_a_truncated_log_is_refused(copied, names, share):
    with pytest.raises(InputError, match="cut short"):
        mlcsim.read_log(copied(*names, change=lambda content: content[: int(share * len(content))]))


def test_a_trf_cut_between_samples_is_refused(copied):
    with pytest.raises(InputError, match="stops before the delivery has ended"):
        mlcsim.read_log(copied("multi_fg.trf", change=lambda content: content[: -700 * 1500]))


def test_a_log_with_no_beam_on_is_refused(copied):
    def dark(content):
        rows = [line.split(b",") for line in content.splitlines()]
        return b"\n".join(
            b",".join([*row[:3], b"0", *row[4:]] if len(row) > 20 else row) for row in rows
        )

    with pytest.raises(InputError, match="never on"):
        mlcsim.read_log(copied("A_demo.dlg", "B_demo.dlg", change=dark))


def test_an_edited_trajectory_log_says_so(copied):
    assert (
        "checksum" in mlcsim.read_log(copied("3d.bin", change=lambda c: c[:-2] + b"\0\0")).notes[0]
    )


def test_no_name_from_a_header_reaches_any_output(copied, cli, tmp_path):
    path = copied(
        "A_demo.dlg",
        "B_demo.dlg",
        change=lambda c: c.replace(b"Clinac4 QA", "Quixotè".encode("cp1252")),
    )
    texts = [cli("log", path, "--report", "log.html").out, cli("log", path, "--json").out]
    texts += [cli("calibrate", path, "-m", "clinac-millennium120", "--out", "fit.toml").out]
    texts += [(tmp_path / name).read_text() for name in ("log.html", "fit.toml")]
    assert all(texts)
    assert not any("quixot" in text.lower() for text in texts)
