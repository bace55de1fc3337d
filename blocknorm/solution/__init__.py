"""`analyze`, `solve`, and their results by name."""
