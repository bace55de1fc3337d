"""Many arcs that share parameters, reduced and summed on an executor."""
