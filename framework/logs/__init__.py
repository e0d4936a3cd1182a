"""Measurement files, read as people save them."""

from .log import Log
from .read import read_log

__all__ = ["Log", "read_log"]
