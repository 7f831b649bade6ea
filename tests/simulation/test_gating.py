"""The built-in gate, on an open field of 5 s."""

import numpy as np
import pytest

import mlcsim
from mlc_model.arrays import runs

from support import beam

FIELD = beam([0, 50], [0, 0], [10, 10])
BREATH = [(0, 0.1), (0.5, 0.2), (1, 5.0), (1.5, 9.0), (2, 4.0), (2.5, 0.3)]
"""It is under 1 from 2.5 s to 1 s into the next cycle of 3 s."""
UNDER_ONE = [(0, 1), (2.5, 4), (5.5, 7), (8.5, 9.5)]


def beam_on_s(*gates):
    faults = [{"kind": "gating", **gate} for gate in gates]
    (gated,) = mlcsim.simulate(FIELD, "ideal", faults).beams
    return gated.time_s[runs(gated.actual.beam_on)]


@pytest.mark.parametrize(
    ("gate", "expected"),
    [
        ({"period_s": 4, "open_percent": 50}, [(0, 2), (4, 6), (8, 9)]),
        (
            {"period_s": 4, "open_percent": 60, "latency_s": 0.4},
            [(0.4, 2.4), (4.4, 6.4), (8.4, 9.4)],
        ),
        ({"period_s": 4, "open_percent": 100, "latency_s": 0.4}, [(0, 5)]),
        ({"trace": BREATH, "high": 1}, UNDER_ONE),
        ({"trace": BREATH, "open_percent": 50}, UNDER_ONE),
        ({"trace": BREATH, "low": 3}, [(1, 2.5), (4, 5.5), (7, 8.5), (10, 10.5)]),
        ({"trace": [(10, 0), (11, 1), (14, 0), (15, 0)]}, [(1, 4), (7, 9)]),
    ],
)
def test_the_beam_is_on_while_the_gate_is_open(gate, expected):
    assert beam_on_s(gate) == pytest.approx(np.array(expected))


def test_two_gates_must_both_be_open():
    both = beam_on_s({"period_s": 4, "open_percent": 75}, {"period_s": 2, "open_percent": 75})
    assert both == pytest.approx(np.array([(0, 1.5), (2, 3), (4, 5.5), (6, 7)]))


def table(form, heading="", scale=1):
    return heading + "".join(form.format(time_s * scale, value) for time_s, value in BREATH)


@pytest.mark.parametrize(
    "content",
    [
        table("{},{}\n").encode(),
        table("{},{}\r\n", "Exported trace\r\n\r\ntime,amplitude\r\n").encode("utf-8-sig"),
        table("{};{};\n", "sep=;\nZeit;Höhe\n").replace(".", ",").encode(),
        table("{}\t{}\r\n", "t (ms)\tmm\r\n", 1000).encode("utf-16"),
        table('"{1}","{0}"\n', "amplitude,time_s\n").encode(),
        table("{},,{},breathing\n", "time,,value,remark\n").encode(),
        table("  {}   {}\n", "# breathing\n").encode(),
    ],
)
def test_a_trace_reads_the_same_however_it_was_saved(content, tmp_path):
    (tmp_path / "breath.csv").write_bytes(content)
    gate = {"file": tmp_path / "breath.csv", "high": 1}
    assert beam_on_s(gate) == pytest.approx(np.array(UNDER_ONE))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0,1\n1,x\n2,0\n", "line 2: 'x' is not a number"),
        ("t,v\nabout 0,1\n1,0\n2,1\n", "line 2: 'about 0' is not a number"),
        ("0,1\n1,0\n1,1\n", "line 3: the time does not rise"),
        ("t,v\n0,1,5\n1,0,5\n", "more cells than its headings"),
        ("time,signal\n", "two or more lines"),
        ("0,2\n1,7\n", "say when the gate is open.*from 2 to 7"),
    ],
)
def test_a_bad_trace_names_the_file_and_the_line(text, message, tmp_path):
    (tmp_path / "bad.csv").write_text(text)
    with pytest.raises(mlcsim.InputError, match=rf"fault 1: .*bad\.csv: .*{message}"):
        beam_on_s({"file": str(tmp_path / "bad.csv")})


@pytest.mark.parametrize(
    ("gate", "message"),
    [
        ({}, "exactly one of period_s, file and trace"),
        ({"period_s": 4}, "needs open_percent"),
        ({"period_s": 4, "open_percent": 10, "latency_s": 0.5}, "would never come on"),
        ({"trace": BREATH, "low": 20}, "never opens"),
        ({"trace": BREATH, "low": 1, "open_percent": 30}, "either"),
    ],
)
def test_a_gate_that_cannot_work_is_refused(gate, message):
    with pytest.raises(mlcsim.InputError, match=message):
        beam_on_s(gate)


def test_a_scenario_finds_its_trace_beside_itself(tmp_path):
    (tmp_path / "case").mkdir()
    (tmp_path / "case/breath.csv").write_text(table("{},{}\n"))
    (tmp_path / "case/gated.toml").write_text(
        'machine = "ideal"\ntarget = { values = [[50]], bixel_mm = 10 }\n'
        'faults = [{ kind = "gating", file = "breath.csv", high = 1 }]'
    )
    report = mlcsim.run_scenario(tmp_path / "case/gated.toml").report
    assert (report.passed, report.delivery_time_s) == (True, pytest.approx(9.5))


@pytest.mark.parametrize(("period_s", "is_noted"), [(4, False), (40, True)])
def test_a_gate_that_never_shuts_is_noted(period_s, is_noted):
    gate = {"kind": "gating", "period_s": period_s, "open_percent": 50}
    notes = mlcsim.simulate(FIELD, "ideal", [gate]).notes
    assert any("never shut" in note for note in notes) == is_noted
