"""Breathing traces as recorders and spreadsheets save them: their columns and their units of time."""

import numpy as np
import pytest

import mlcsim
from mlc_io import number_table
from mlc_io.breathing_trace import read_breathing_trace
from mlcsim import InputError
from simulator.faults import parse_faults

from support import data

TIME_S = np.arange(300) * 0.04
DEPTH_MM = (10 * np.sin(np.pi * TIME_S / 4) ** 2).round(3)
RPM_HEADER = (
    "[Header]\nVersion=1.6\nData_layout=amplitude,phase,timestamp,validflag,ttlin,mark,ttlout\n"
    "Patient_ID=1234567\nSamples_per_second=25\nScale_factor=10.0\n[Data]"
)


def table(heading, form):
    rows = (
        form.format(k=k, s=s, ms=1000 * s, minutes=s / 60, mm=mm, cm=mm / 10, minor=-mm / 4)
        for k, (s, mm) in enumerate(zip(TIME_S, DEPTH_MM, strict=True))
    )
    return "\n".join([heading, *rows, ""])


@pytest.fixture
def read(tmp_path):
    def from_text(text, **keys):
        (tmp_path / "trace.csv").write_text(text)
        return read_breathing_trace(tmp_path / "trace.csv", **keys)

    return from_text


@pytest.mark.parametrize(
    ("text", "keys", "note"),
    [
        (table("time_s,amplitude_mm", "{s:.2f},{mm}"), {}, None),
        (table("timestamp,amplitude", "{ms:.0f},{mm}"), {}, "taken as milliseconds"),
        (table("", "{ms:.0f} {mm}"), {"time_unit": "ms"}, None),
        (table("Time (min),Amplitude (mm)", "{minutes:.9f},{mm}"), {}, None),
        (table("Time [ms]  Depth [mm]", "{ms:.0f}  {mm}"), {}, None),
        (table("# timeMs depth", "{ms:.0f} {mm}"), {}, None),
        (table("Time;Depth\nmin;mm", "{minutes:.9f};{mm}").replace(".", ","), {}, None),
        (table("depth,seconds since start", "{mm},{s:.2f}"), {}, None),
        (table("x,Real-time signal", "{s:.2f},{mm}"), {}, None),
        (table("Time series\ndepth time", "{mm} {s:.2f}"), {}, None),
        (table("# ms recorder, version B", "{s:.2f} {mm}"), {}, None),
        (table("Liver, supine", "{s:.2f},{minor},{mm},0"), {}, "column 3"),
        (table("clock,depth", "09:15:{s:05.2f},{mm}"), {}, None),
        (table(",t,depth", "{k},{s:.2f},{mm}"), {}, None),
        (table("Rate,25,Hz\nDate,1,2,2020\nt,depth", "{s:.2f},{mm}") + "Mean,5\nEnd", {}, None),
        (table("time_s,lr_mm,si_mm,ap_mm", "{s:.2f},{minor},{mm},0"), {}, "3 si_mm, since it var"),
        (table("t,SI (mm),AP (mm)", "{s:.2f},{ms},{mm}"), {"column": "ap"}, None),
        (table("t,flow,signal", "{s:.2f},{minor}e2,{mm}"), {}, "3 signal, by its heading"),
        (table("", "{s:.2f} {minor} {mm} {cm} 0 0 0"), {}, "column 3, since"),
        (table("", "{s:.2f},{mm},n/a,{minor}e2"), {"column": 2}, None),
        (table("trajectory", "{minor}\t{mm}\t{cm}"), {"sample_rate_hz": 25}, "column 2"),
        (table("", "{mm}"), {"sample_rate_hz": 25}, None),
        (table("sample,depth", "{k},{mm}"), {"sample_rate_hz": 25}, None),
        (table(RPM_HEADER, "{cm:.4f},3.1,{ms:.0f},0,1,,0"), {}, "Scale_factor, 10"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "",
)
def test_every_layout_gives_the_same_trace(text, keys, note, read):
    trace = read(text, **keys)
    assert trace.time_s - trace.time_s[0] == pytest.approx(TIME_S, abs=1e-6)
    assert trace.signal == pytest.approx(DEPTH_MM)
    assert note in trace.notes[0] if note else not trace.notes


@pytest.mark.parametrize(
    ("text", "keys", "message"),
    [
        (
            table("time,depth", "{minutes:.6f},{mm}"),
            {},
            r"a breath lasts 0\.06\d+ s; give time_unit",
        ),
        (table("time_s,depth", "{ms:.0f},{mm}"), {}, "give time_unit"),
        (table("time,depth", "{ms:.0f}000,{mm}"), {}, "give time_unit"),
        (table("", "{mm}"), {}, "no times; give sample_rate_hz"),
        (table("sample,depth", "{k},{mm}"), {}, "no times; give sample_rate_hz"),
        (table("", "{mm},{cm},{minor}"), {}, "line 53: the time does not rise.*sample_rate_hz"),
        (table("t,depth", "{s},{mm}"), {"sample_rate_hz": 5}, "leave out sample_rate_hz"),
        (table("t,x_mm,y_mm", "{s},{mm},0"), {"column": "z"}, "choose from 2 x_mm, 3 y_mm"),
        (table("t,x_mm,y_mm", "{s},{mm},0"), {"column": "mm"}, "several columns match"),
        (table("t,x,y", "{s},{mm},0"), {"column": 1}, "no such column"),
        (table("t,x,y", "{s},{mm},0") + "13,,0\n14,1,0", {}, "line 302 has no value in column 2"),
        (table("t,x", "{s},{mm}") + "End\n13,0", {}, "line 302: 'End' is not a number"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "",
)
def test_a_doubtful_trace_is_refused_with_the_key_that_settles_it(text, keys, message, read):
    with pytest.raises(InputError, match=message):
        read(text, **keys)


def test_a_count_of_samples_is_the_time_if_its_unit_is_given(read):
    assert read(table("sample,depth", "{k},{mm}"), time_unit="s").time_s[-1] == 299


def test_slow_schedules_breath_holds_and_noise_stay_in_seconds(read):
    noise = np.random.default_rng(0).normal(size=2000)
    for time_s, signal in (
        ([0, 900, 3600], [1, 0, 1]),
        (np.arange(2000) * 0.5, np.arange(2000) > 900),
        (np.arange(2000) * 0.02, noise),
    ):
        trace = read("".join(f"{t},{float(v)}\n" for t, v in zip(time_s, signal, strict=True)))
        assert (trace.time_s.tolist(), trace.notes) == (list(time_s), ())


def test_a_long_trace_is_not_parsed_cell_by_cell(read, monkeypatch):
    monkeypatch.setattr(number_table, "_BLOCK_CHARACTERS", 100)
    monkeypatch.setattr(number_table, "_LAYOUT_LINES", 20)
    monkeypatch.setattr(number_table, "_MOST_SLOW_CELLS", 40)
    text = table("t;x;state", "{s:.2f};{mm};on").replace(".", ",")
    assert (
        read(text.replace("\n4,00;", "\n\n# a pause\n4,00;")).signal.tolist() == DEPTH_MM.tolist()
    )
    with pytest.raises(InputError, match="line 102 has more values"):
        read(text.replace("\n4,00;0,0;on", "\n4,00;0;on;7"))
    with pytest.raises(InputError, match="over 40 of its cells"):
        read(table("t,x", "0:{s:05.2f},{mm}"))


def test_a_gate_in_milliseconds_shuts_and_says_so(tmp_path):
    (tmp_path / "ms.csv").write_text(table("timestamp,amplitude", "{ms:.0f},{mm}"))
    gate = {"kind": "gating", "file": tmp_path / "ms.csv", "high": 5.0}
    delivery = mlcsim.simulate(mlcsim.Beam([0, 40]), "ideal", [gate])
    # The gate is open for 1.04 s, and then for 2.04 s in every 4.
    assert delivery.delivery_time_s == pytest.approx(7.92)
    assert "ms.csv: the times are taken as milliseconds" in parse_faults(gate)[0].notes[0]


def test_a_changed_gate_keeps_its_trace_unless_the_column_changes(tmp_path):
    (tmp_path / "a.csv").write_text(table("t,x,y", "{s},{mm},{minor}"))
    (fault,) = parse_faults({"kind": "gating", "file": tmp_path / "a.csv", "high": 1})
    assert not fault.changed("column", "y").loaded(tmp_path).gate_cycle().ever_shuts
    (tmp_path / "a.csv").unlink()
    assert not fault.changed("high", 10).loaded(tmp_path).gate_cycle().ever_shuts
    with pytest.raises(InputError, match="never opens"):
        fault.changed("high", -1)


def test_an_rpm_file_is_named_when_it_is_given_as_a_map(tmp_path):
    (tmp_path / "a.vxp").write_text(table(RPM_HEADER, "{cm},0,{ms},0,1,,0"))
    with pytest.raises(InputError, match="a breathing trace from Varian's RPM"):
        mlcsim.read_fluence(tmp_path / "a.vxp")


@pytest.mark.parametrize("name", ["liver_regular_7col.txt", "liver_breath_hold_7col.txt"])
def test_a_public_liver_trace_gates_a_beam_by_its_largest_shift(name):
    path = data(f"more/breathing/{name}")
    time_s, _, along_body_mm = np.loadtxt(path).T[:3]
    gate = {"kind": "gating", "file": path, "high": -0.1}
    (beam,) = mlcsim.simulate(mlcsim.Beam([0, 50]), "ideal", [gate]).beams
    on_s = (beam.time_s[:-1] + beam.time_s[1:])[beam.actual.beam_on] / 2
    assert beam.delivery_time_s > 6
    assert (along_body_mm[np.searchsorted(time_s, on_s) - 1] <= -0.1).all()


@pytest.mark.parametrize(
    ("heading", "values"),
    [("phase", TIME_S * 90 % 360), ("gating signal", DEPTH_MM < 3), ("breath no", TIME_S // 4)],
)
def test_a_phase_or_a_flag_is_not_taken_for_the_breathing(heading, values, read):
    rows = (f"{s:.2f},{float(v)},{mm}" for s, v, mm in zip(TIME_S, values, DEPTH_MM, strict=True))
    assert read("\n".join([f"time,{heading},position", *rows])).signal == pytest.approx(DEPTH_MM)
