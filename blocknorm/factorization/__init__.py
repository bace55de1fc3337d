"""inv(N) as an operator that can be trusted: scaling, rank, rounding and refinement."""
