"""Test one block, or one subdiagram, with nothing around it."""

from .kit import Evaluation, check_block, drive, evaluate

__all__ = ["Evaluation", "check_block", "drive", "evaluate"]
