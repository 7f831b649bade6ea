"""Fitting a machine profile to deliveries."""
