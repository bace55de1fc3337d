"""Orbits of low satellites from on-board GPS, simulated and real.

The package reaches the solver through its public names alone. Simulation needs no extra; real
files need the `orbit` extra.
"""

from blocknorm import lazy_names

__getattr__, __dir__, __all__ = lazy_names.attach(__name__)
