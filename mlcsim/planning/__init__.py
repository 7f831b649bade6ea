"""Making plans: what joins the sequencers to the simulator and the verifier."""
