"""Comparing one fluence with another."""
