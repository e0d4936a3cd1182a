"""Test one block, or one subdiagram, with nothing around it."""

from .check import check_block
from .point import Evaluation, evaluate
from .run import drive

__all__ = ["Evaluation", "check_block", "drive", "evaluate"]
