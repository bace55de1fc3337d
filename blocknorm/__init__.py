"""Block normal equations and elimination plans for large least-squares problems."""

from blocknorm import lazy_names

__version__ = "1.2.0"

# The public names are listed once, in __init__.pyi, and imported on first use: the command line
# answers --help without NumPy.
__getattr__, __dir__, __all__ = lazy_names.attach(__name__)
