"""Sequencers: from a fluence map or a dose case to a plan."""
