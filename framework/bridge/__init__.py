"""Working with bdsim, in both directions. bdsim is imported only when one of these is called."""

from __future__ import annotations

from typing import Any

from ..describe.block import Block
from ..describe.diagram import Diagram

__all__ = ["from_bdsim", "to_bdsim"]


def to_bdsim(block_or_diagram: Block | Diagram, bd: Any, name: str | None = None) -> Any:
    """Add a block or a subdiagram to the bdsim diagram `bd`, and return the bdsim block.

    Its ports go by name (`block.y`, `block["u[0]"]`) or by index. A Mode travels as a whole
    number. An Event output counts its firings, and an Event input fires whenever its signal rises
    to or past a whole number.
    """
    from .export import export

    return export(block_or_diagram, bd, name)


def from_bdsim(block: Any) -> Any:
    """A copy of one of bdsim's source, function or continuous blocks, to add to a `Diagram`.

    Its ports are `u` and `y` or, where there are several, `u0`, `u1`, ... and `y0`, `y1`, ...
    """
    from .adopt import adopt

    return adopt(block)
