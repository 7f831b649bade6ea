"""The direct methods: leaf tips and MU optimised on a model of the real head and of its time.

A `Motion` holds the unknowns. `head_model` turns it into blurred fluence and back into gradients,
`timing` gives its delivery time, and `limits` keeps it within the machine's rules. `fit` descends
on all three, towards the user's `demands`. `aperture`, `dynamic` and `refit` choose the starts
and the number of fits.
"""
