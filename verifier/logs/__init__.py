"""Matching logs to their plans, and what many logs show about the leaves."""
