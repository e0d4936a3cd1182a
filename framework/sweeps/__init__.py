"""Many runs over a grid of arguments."""

from .runner import sweep
from .table import SweepResult

__all__ = ["SweepResult", "sweep"]
