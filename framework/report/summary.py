"""How a result is summarised, drawn and scored, unless its diagram brings a report of its own."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import islice
from typing import TYPE_CHECKING

import numpy as np

from .storage import columns

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from .result import Result

MOST_SIGNALS, MOST_LINES = 24, 12


class Report:
    """Subclass this and pass an instance as `Diagram(report=...)`.

    A saved result finds its report again by `name`, in the entry-point group `dremsim.reports`.
    """

    name = ""

    def summary(self, result: Result) -> str:
        names = result.names[:MOST_SIGNALS] if len(result.t) else []
        rows = [(name, numbers(result[name][-1])) for name in names]
        rows += [
            (name, f"fired {len(t)} times")
            for name, t in islice(result.events.items(), MOST_SIGNALS)
        ]
        more = f"\n... and {len(result.names) - len(names)} more" * (
            len(result.names) > MOST_SIGNALS
        )
        return f"{headline(result)}\n\n{table(('signal', 'last value'), rows)}{more}"

    def metrics(self, result: Result) -> dict[str, float]:
        """The last value of each recorded element."""
        pairs = (column for name in result for column in columns(name, result[name]))
        return {label: float(values[-1]) for label, values in pairs}

    def figures(self, result: Result) -> dict[str, Figure]:
        """One for each recorded signal."""
        from .plots import legend, new_axes, plain

        figures = {}
        for name in result.names[:MOST_SIGNALS]:
            figures[name], axes = new_axes(plain(name))
            steps = "steps-post" if result[name].dtype.kind == "i" else "default"
            for label, values in islice(columns(name, result[name]), MOST_LINES):
                axes.plot(result.t, values, label=label.removeprefix(name), drawstyle=steps)
            if result[name].ndim > 1:
                legend(axes)
        return figures


def headline(result: Result) -> str:
    stats, settings = result.stats, result.settings
    status = stats["status"] + (f" by {stats['stopped_by']}" if "stopped_by" in stats else "")
    end = result.t[-1] if len(result.t) else 0
    return (
        f"{settings['diagram']}: {status} at t = {end:.10g} ({settings['engine']} engine, "
        f"{stats['solver']}, {stats['steps']:,} steps, {stats['seconds']:.3g} s)"
    )


def numbers(values: object) -> str:
    flat = np.ravel(np.asarray(values))
    text = ", ".join(f"{value:.5g}" for value in flat[:8]) + ", ..." * (len(flat) > 8)
    return f"[{text}]" if np.ndim(np.asarray(values)) else text


def table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    lines = (header, ["-" * width for width in widths], *rows)
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)
