"""What a machine or a simulation delivered, as a plan with few control points."""
