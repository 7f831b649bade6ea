"""Builders for small hand-worked cases, and access to the public data and the peers."""

import numpy as np
import pytest

import mlcsim
from benchmarks import harness

SCENARIOS = harness.ROOT / "scenarios"


def data(name):
    try:
        return harness.data_file(name)
    except harness.Unavailable as reason:
        pytest.skip(str(reason))


def peer(name, function, *args):
    try:
        return harness.ask_peer(name, function, *args)[0]
    except harness.Unavailable as reason:
        pytest.skip(str(reason))


def beam(mu, left, right, edges=None, **fields):
    """Return a beam of 10 mm leaves; tips are [point] for one pair, or [point, pair]."""
    left, right = (np.array(tips, float).reshape(len(mu), -1) for tips in (left, right))
    edges = 10.0 * np.arange(left.shape[1] + 1) if edges is None else edges
    return mlcsim.Beam(mu, (mlcsim.Layer(edges, left, right),), **fields)


def ideal(**changes):
    """Return the ideal machine with changes such as mlc__lag_s=0.1."""
    return mlcsim.load_machine("ideal", {k.replace("__", "."): v for k, v in changes.items()})


def replay(one_beam, machine="ideal", target=None, **criteria):
    delivery = mlcsim.simulate(mlcsim.Plan((one_beam,)), machine)
    return mlcsim.verify(delivery, target, criteria)


def deliver(target, machine="ideal", method="auto", levels=None, **options):
    plan = mlcsim.sequence(target, machine, method, levels, **options)
    return mlcsim.verify(mlcsim.simulate(plan, machine), target)


def rules(report):
    return {violation.rule for violation in report.violations}
