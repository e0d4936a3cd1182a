"""The command line: a thin layer over the Python calls."""

from .arguments import main

__all__ = ["main"]
