"""Maps and builders that the tests of the verdict share."""

from dataclasses import replace

import numpy as np

import mlcsim
from mlcsim import FluenceMap

from support import SCENARIOS

TRUEBEAM = "truebeam-millennium120"
HORSESHOE = mlcsim.read_fluence(SCENARIOS / "horseshoe.csv", 5)
L_SHAPE = FluenceMap.from_array([[100, 100, 100], [100, 0, 0], [50, 0, 0]])
LARGE = FluenceMap.from_array(np.full((16, 16), 100))


def sequenced(target, machine="ideal", method="engel", levels=None, **options):
    return mlcsim.sequence(target, machine, method, levels, **options).beams[0]


def with_recipe(one, **claims):
    return replace(one, recipe=replace(one.recipe, **claims))


def with_mu_times(one, factor):
    return replace(one, mu=factor * one.mu)


def failures(report):
    return " ".join(report.failures)
