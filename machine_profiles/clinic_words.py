"""The words that clinics and planning systems use for a profile's keys."""

CLINIC_WORDS = {
    r"dlg|dosim|(tip|leaf)_?offset": "mlc.dosimetric_gap_mm",
    r"(min|dynamic)\w*gap|gap_min": "mlc.min_gap_mm",
    r"leaf_?gap|^gap": "mlc.dosimetric_gap_mm",
    r"transm|leak|^(mlc_|leaf_)?(tf|lt)$": "mlc.transmission",
    r"tongue|groove|^(tg|tng|t_g|tag)(_|$)": "mlc.tongue_groove_mm",
    r"interdig|collision": "mlc.icc",
    r"(leaf|mlc)_?(speed|velocity)": "mlc.max_speed_mm_s",
    r"over_?travel|midline": "mlc.overtravel_mm",
    r"span|spread|out_of_carriage": "mlc.max_span_mm",
    r"width|boundar": "mlc.leaf_widths_mm",
    r"jaw_?track": "jaws.tracking",
    r"jaw_?speed": "jaws.max_speed_mm_s",
    r"gantry_?speed|rpm": "gantry.max_speed_deg_s",
    r"vmat|rapid_?arc": "gantry.arcs",
    r"dmlc|sliding": "mlc.dynamic",
    r"fff\w*rate|rate\w*fff": "beam.max_fff_dose_rate_mu_min",
    r"^(min|low)\w*rate": "beam.min_dose_rate_mu_min",
    r"(dose|rep\w*)_?rate|^mu_(per_)?min": "beam.max_dose_rate_mu_min",
    r"^min(imum)?_(\w+_)?mu($|_per_seg)": "beam.min_segment_mu",
    r"energ|^mv$": "beam.energies_mv",
    r"field_?size": "beam.max_field_mm",
    r"(leaf|dynamic)_?tol": "controller.tolerance_mm",
    r"vendor|manufacturer": "maker",
}
"""Patterns for an unknown key, each with the key that is offered for it. The first match wins."""
