"""The method `direct` of `optimize_dose`: the tips and MU of all beams, fitted to dose goals.

`bixel_model` puts a beam's fluence on a case's bixels, through the head model of the direct methods.
`dose_cost` prices those bixels by the goals, and `plan_cost` joins the two over all beams. Limits are
kept by `penalties`. `start` makes the first motions from the `bixel_optimum`, and `method` improves
them in rounds, after each of which a replay corrects the model.
"""
