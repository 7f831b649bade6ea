"""Hypothesis strategies and ready properties, for testing any sequencer.

@given(matrices())
def test_mine(matrix):
    all_properties(my_sequencer, matrix, icc=True, min_mu=True)
"""

from mlc_model.segments import BrokenRule
from verifier.properties import (
    all_properties,
    clean_replay,
    exact_sum,
    invariant_optimum,
    least_tnmu,
    legal_apertures,
    no_collision,
)
from verifier.strategies import (
    clinical_like,
    fluence_maps,
    machines,
    matrices,
    one_row,
    plateaus,
    random_matrices,
    spikes,
    zero_rows,
)

__all__ = [
    "BrokenRule",
    "all_properties",
    "clean_replay",
    "clinical_like",
    "exact_sum",
    "fluence_maps",
    "invariant_optimum",
    "least_tnmu",
    "legal_apertures",
    "machines",
    "matrices",
    "no_collision",
    "one_row",
    "plateaus",
    "random_matrices",
    "spikes",
    "zero_rows",
]
