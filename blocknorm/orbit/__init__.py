"""Orbits of low satellites from on-board GPS, simulated and real.

The package reaches the solver through its public names alone. Simulation needs no extra; real
files need the `orbit` extra.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
