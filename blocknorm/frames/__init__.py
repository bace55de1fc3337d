"""Combining solutions into a reference frame. `combination` has the whole way in one function."""
