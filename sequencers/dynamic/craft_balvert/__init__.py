"""Craft and Balvert: leaf trajectories and dose rates for the least error in a fixed time.

`exposure` is the objective and its gradient, `descent` the local optimiser, `starts` the paper's
families of trajectories, `search` the global search, and `method` puts them on a machine.
"""
