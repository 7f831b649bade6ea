import numpy as np
import pytest

from mlc_model.arrays import centres
from mlcsim import FluenceMap
from verifier.fluence.gamma import gamma_index

from support import peer


def test_on_a_flat_field_gamma_is_the_dose_difference_over_its_tolerance():
    flat = FluenceMap.from_array(np.full((3, 3), 100.0), 2)
    assert gamma_index(flat, flat.values + 4.5, 3, 3, 10) == pytest.approx(1.5)


def test_on_a_slope_gamma_is_the_distance_to_a_line():
    slope = FluenceMap.from_array([np.arange(50.0, 101)], 1)
    assert gamma_index(slope, slope.values + 3, 3, 3, 10)[0, 25] == pytest.approx(0.5**0.5)


def test_gamma_agrees_with_pymedphys():
    y, x = np.mgrid[-20:21:2.0, -24:25:2.0]
    reference = FluenceMap.from_array(100 * np.exp(-(x**2 + y**2) / 400), 2)
    evaluated = 104 * np.exp(-((x - 2.5) ** 2 + y**2) / 380) + 2 * np.cos(y / 3) ** 2
    axes = centres(reference.y_edges_mm), centres(reference.x_edges_mm)
    theirs = peer("pymedphys", "gamma", axes, reference.values, evaluated, 3, 2)
    ours, judged = gamma_index(reference, evaluated, 3, 2, 20), ~np.isnan(theirs)
    assert 0.1 < (theirs[judged] > 1).mean() < 0.9
    assert ours[judged] == pytest.approx(theirs[judged], abs=0.02)
