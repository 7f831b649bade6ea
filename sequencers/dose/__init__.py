"""From dose goals to a plan, by the convex model of Lan et al."""
