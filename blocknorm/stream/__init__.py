"""Data that keep arriving: an information filter, and a smoother over its history."""
