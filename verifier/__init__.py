"""Judging a delivery: machine rules, metrics and the comparison of fluence."""
