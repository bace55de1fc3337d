"""From a plan and a pattern to a tape: orderings, the elimination tree, fronts and cost.

No numerical value is seen here.
"""
