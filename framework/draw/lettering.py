"""The fonts of a drawing, and the room that text takes in them."""

from __future__ import annotations

import warnings
from functools import lru_cache

from matplotlib.font_manager import FontProperties
from matplotlib.textpath import text_to_path


def _font(size: float, bold: bool = False, italic: bool = False) -> FontProperties:
    # STIX comes with Matplotlib, and has the widths of Times, to which SVG viewers fall back.
    return FontProperties(
        ["STIXGeneral", "serif"],
        "italic" if italic else "normal",
        "normal",
        "bold" if bold else "normal",
        "normal",
        size,
    )


NAME, KIND, PORT, SHAPE = _font(10, bold=True), _font(8, italic=True), _font(9), _font(7.5)


@lru_cache(maxsize=4096)
def width(text: str, font: FontProperties) -> float:
    """In points."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support")
        return (
            float(text_to_path.get_text_width_height_descent(text, font, False)[0]) if text else 0
        )
