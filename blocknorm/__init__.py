"""Block normal equations and elimination plans for large least-squares problems."""

import lazy_loader

__version__ = "1.0.0"

# The public names are listed once, in __init__.pyi, and imported on first use: the command line
# answers --help without NumPy.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
