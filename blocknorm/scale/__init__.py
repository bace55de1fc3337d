"""Beyond one solve in memory: data that keep arriving, and many arcs."""
