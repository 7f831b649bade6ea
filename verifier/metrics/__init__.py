"""Figures that describe a plan or a delivery: time, segments, complexity and dose."""
