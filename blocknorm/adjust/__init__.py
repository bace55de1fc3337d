"""Constraints, variance components and outliers."""
