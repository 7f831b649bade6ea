"""Hypothesis strategies and ready properties, for testing any sequencer.

A property raises `BrokenRule`, an AssertionError, if a result lacks it. `all_properties` checks a
step-and-shoot sequencer of matrices, and `all_dynamic_properties` one that makes a plan for a map
and a machine:

    @given(matrices())
    def test_segments(matrix):
        all_properties(my_sequencer, matrix, icc=True, min_mu=True)

    @given(dynamic_cases())
    def test_plans(case):
        all_dynamic_properties(my_dynamic_sequencer, *case)
"""

from mlc_model.segments import BrokenRule
from mlcsim.check.claims import all_dynamic_properties, all_properties, fewest_segments
from mlcsim.check.plan_properties import keeps_rules, on_target
from mlcsim.check.properties import (
    clean_replay,
    exact_sum,
    invariant_optimum,
    least_tnmu,
    legal_apertures,
    no_collision,
)
from mlcsim.check.strategies import (
    clinical_like,
    dynamic_cases,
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
    "all_dynamic_properties",
    "all_properties",
    "clean_replay",
    "clinical_like",
    "dynamic_cases",
    "exact_sum",
    "fewest_segments",
    "fluence_maps",
    "invariant_optimum",
    "keeps_rules",
    "least_tnmu",
    "legal_apertures",
    "machines",
    "matrices",
    "no_collision",
    "on_target",
    "one_row",
    "plateaus",
    "random_matrices",
    "spikes",
    "zero_rows",
]
