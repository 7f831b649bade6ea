"""From dose goals to a plan, by the convex model of Lan et al.

Equation numbers in this package are those of Lan, Liu, Wang, Song and Hung, *A Quadratic
Optimization Model for Dynamic Intensity Modulated Radiotherapy and Volumetric Modulated Arc Therapy
with Tongue and Groove Constraints*.

`sweep_model` states one beam's sweep as linear rules, and `fields` lays it over a case's bixels.
`dose_model` joins the beams under the dose goals, `qp` solves the programme, and `conflicts` says
why if it cannot. `convex` is the way in for a dose case, and `lan` for a fluence map. `problem`
and `least_squares` also serve the method `direct`, in `sequencers.direct.dose`.
"""
