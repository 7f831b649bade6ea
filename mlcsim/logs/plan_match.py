"""Moved to verifier.logs.plan_match."""

from verifier.logs.plan_match import format_of, match_log, on_machine

__all__ = ["format_of", "match_log", "on_machine"]
