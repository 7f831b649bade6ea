"""Work that is shared out among processes survives their death."""

import os
import signal
import sys
from functools import partial

import pytest

import mlcsim
from mlcsim.logs import judge
from mlcsim.workers.pool import in_parallel

from log_files import sweep, trajectory_log

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the workers must be forked")


def square_or_die(folder, number):
    """Die on 7 the first time, and on 11 every time."""
    if number == 11 or (number == 7 and not (folder / "died").exists()):
        (folder / "died").touch()
        os.kill(os.getpid(), signal.SIGKILL)
    return number**2


def test_an_item_is_tried_again_and_only_one_that_always_kills_is_lost(tmp_path):
    results = in_parallel(partial(square_or_die, tmp_path), range(30), 2, lambda k, _: f"lost {k}")
    assert list(results) == ["lost 11" if k == 11 else k**2 for k in range(30)]


def test_a_log_that_kills_its_worker_is_marked_and_the_rest_are_judged(tmp_path, monkeypatch):
    for k in range(1, 7):
        trajectory_log(tmp_path / f"{k}.bin", **sweep(10 + k))
    verify = judge.verify

    def verify_or_die(log, *arguments):
        if len(log.beams[0].time_s) == 14:
            os.kill(os.getpid(), signal.SIGKILL)
        return verify(log, *arguments)

    monkeypatch.setattr(judge, "verify", verify_or_die)
    review = mlcsim.review_logs(tmp_path, workers=2)
    assert [row.status for row in review.rows] == ["passed"] * 3 + ["not judged"] + ["passed"] * 2
    assert "was killed twice" in review.rows[3].failures[0]
    assert not review.passed
