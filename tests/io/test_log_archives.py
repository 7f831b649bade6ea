"""Logs as they arrive: in zip archives, and as DynaLog pairs that were renamed."""

import struct
import zipfile

import numpy as np
import pytest

import mlcsim
from mlcsim import InputError, read_log, review_logs

from log_files import dynalog, sweep, trajectory_log, trf

SWEEP = sweep(11)


def zipped(path, members, method=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(path, "w", method) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return path


def axes_of(path):
    return read_log(path).beams[0].actual.all_axes()


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("logs")
    trajectory_log(folder / "x.bin", **SWEEP)
    trf(folder / "x.trf", **SWEEP)
    dynalog(folder / "Ax.dlg", **SWEEP)
    dynalog(folder / "Ay.dlg", **sweep(12))
    return folder


@pytest.mark.parametrize("names", [["x.bin"], ["x.trf"], ["Bx.dlg", "Ax.dlg"]])
def test_a_zipped_log_reads_as_it_does_unpacked(files, tmp_path, names):
    members = {f"day\\{name}": (files / name).read_bytes() for name in names}
    members |= {"__MACOSX/day/._x.bin": b"", "day/": b"", "readme.txt": b"hello"}
    archive = zipped(tmp_path / "log.ZIP", members)
    for path in (archive, archive / "day" / names[0]):
        assert np.array_equal(axes_of(path), axes_of(files / names[0]))


def test_an_archive_is_reviewed_like_a_folder_and_nothing_is_unpacked(files, tmp_path):
    members = {f"Quixote/{path.name}": path.read_bytes() for path in files.iterdir()}
    members |= {"../../up.bin": members["Quixote/x.bin"], "/Quixote.bin": b"VOSTL"}
    (tmp_path / "a/b").mkdir(parents=True)
    archive = zipped(tmp_path / "a/b/march.zip", members)
    (tmp_path / "a/b/Quixote.zip").write_bytes(archive.read_bytes()[:-40])
    before = sorted(tmp_path.rglob("*"))
    review = review_logs(tmp_path, workers=2)
    assert (review.logs, review.counts["passed"], review.counts["damaged"]) == (7, 5, 2)
    assert "quixot" not in str(review.to_dict()).lower()
    assert sorted(tmp_path.rglob("*")) == before
    with pytest.raises(InputError, match="holds 6 logs"):
        read_log(archive)


def test_limits_hold_inside_an_archive(files, tmp_path, monkeypatch):
    content = (files / "x.bin").read_bytes()
    archive = zipped(tmp_path / "log.zip", {"x.bin": content})
    monkeypatch.setattr("mlc_io.logs.stored.MAX_FILE_BYTES", len(content) - 1)
    with pytest.raises(InputError, match="unpacks to more than the limit"):
        read_log(archive)
    true_size, false_size = (struct.pack("<I", size) for size in (len(content), 100))
    archive.write_bytes(archive.read_bytes().replace(true_size, false_size))
    with pytest.raises(InputError, match="archive is damaged"):
        read_log(archive)
    with pytest.raises(InputError, match="unusual way"):
        read_log(zipped(archive, {"x.bin": b"VOSTL"}, zipfile.ZIP_BZIP2))


def renamed(files, folder, name_a, name_b, of="x"):
    for bank, name in zip("AB", (name_a, name_b), strict=True):
        (folder / name).write_bytes((files / f"{bank}{of}.dlg").read_bytes())
    return folder / name_a, folder / name_b


@pytest.mark.parametrize(
    "names",
    [
        ("beam1_A.dlg", "beam1_B.dlg"),
        ("Arc bankA.DLG", "Arc bankB.DLG"),
        ("07_A20240131_x.dlg", "07_B20240131_x.dlg"),
        ("A20240131 (1).dlg", "B20240131.dlg"),
        ("Anna-a copy.dlg", "Anna-b.dlg"),
        ("Ax.txt", "Bx.txt"),
    ],
)
def test_a_renamed_pair_keeps_its_banks(files, tmp_path, names):
    renamed(files, tmp_path, "other A.dlg", "another B.dlg", of="y")
    for path in renamed(files, tmp_path, *names):
        assert np.array_equal(axes_of(path), axes_of(files / "Ax.dlg"))


def test_renamed_pairs_with_other_letters_to_choose_from_are_told_by_their_samples(files, tmp_path):
    renamed(files, tmp_path, "field_A_bank_A.dlg", "field_A_bank_B.dlg")
    renamed(files, tmp_path, "field_B_bank_A.dlg", "field_B_bank_B.dlg", of="y")
    assert np.array_equal(axes_of(tmp_path / "field_B_bank_A.dlg"), axes_of(files / "Ay.dlg"))
    assert mlcsim.review_logs(tmp_path).counts["passed"] == 2


def test_banks_are_never_guessed(files, tmp_path):
    first, _ = renamed(files, tmp_path, "one.dlg", "two.dlg")
    with pytest.raises(InputError, match="do not tell their banks"):
        read_log(first)
    for name in ("Ax.dlg", "Ax (1).dlg"):
        (tmp_path / name).write_bytes((files / "Ay.dlg").read_bytes())
    with pytest.raises(InputError, match="B file is missing"):
        read_log(tmp_path / "Ax.dlg")


def test_an_archive_inside_an_archive_is_not_passed_over(files, tmp_path):
    log = (files / "x.bin").read_bytes()
    inner = zipped(tmp_path / "week2.zip", {"x.bin": log}).read_bytes()
    review = review_logs(zipped(tmp_path / "march.zip", {"x.bin": log, "week2.zip": inner}))
    assert (review.passed, review.counts["passed"], review.counts["damaged"]) == (False, 1, 1)
    with pytest.raises(InputError, match="unpack the outer one"):
        read_log(zipped(tmp_path / "mail.zip", {"week2.zip": inner}))


def test_a_name_that_could_mean_either_bank_is_refused(files, tmp_path):
    for name, renamed in (("Ax.dlg", "beamA.dlg"), ("Bx.dlg", "arcB.dlg")):
        (tmp_path / renamed).write_bytes((files / name).read_bytes())
    with pytest.raises(InputError, match="bank"):
        read_log(tmp_path / "beamA.dlg")


def test_one_bank_saved_under_both_names_is_noted(files, tmp_path):
    for name in ("A1.dlg", "B1.dlg"):
        (tmp_path / name).write_bytes((files / "Ax.dlg").read_bytes())
    assert any("very same samples" in note for note in read_log(tmp_path / "A1.dlg").notes)
