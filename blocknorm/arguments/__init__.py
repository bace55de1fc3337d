"""The one boundary for what callers hand in: numbers, units, labels and times."""
