"""Scenario files: one job with its expectations, run headless."""
