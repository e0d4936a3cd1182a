"""The fonts of a drawing, and the room that text takes in them."""

from __future__ import annotations

import warnings
from functools import lru_cache, partial

from matplotlib.font_manager import FontProperties
from matplotlib.textpath import text_to_path

# STIX comes with Matplotlib, and has the widths of Times, to which SVG viewers fall back.
_font = partial(FontProperties, family=["STIXGeneral", "serif"], style="normal", weight="normal")

NAME, KIND = _font(size=10, weight="bold"), _font(size=8, style="italic")
PORT, SHAPE = _font(size=9), _font(size=7.5)
MISSING_GLYPH = "Glyph|Matplotlib currently does not support"  # how the warnings start


@lru_cache(maxsize=4096)
def width(text: str, font: FontProperties) -> float:
    """In points."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", MISSING_GLYPH)
        return (
            float(text_to_path.get_text_width_height_descent(text, font, False)[0]) if text else 0
        )
