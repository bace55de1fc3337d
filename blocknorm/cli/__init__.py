"""The command line. To keep `--help` quick, nothing here imports NumPy until a command runs."""

from blocknorm.cli.app import main

__all__ = ["main"]
