"""SINEX, the exchange format of the IERS services."""
