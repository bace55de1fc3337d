"""Pre-elimination by a plan, and the later recovery of what was eliminated."""
