"""What a run gives back."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..describe.ports import Array
from ..errors import DiagramError, UnknownNameError, suggest
from ..files import FilePath, atomic, file_stem
from . import storage
from .summary import Report

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class _Recorded(dict[str, Array]):
    def __missing__(self, name: str) -> Array:
        raise UnknownNameError(
            f"{name!r} was not recorded. {suggest(name, self)} record= chooses what a run keeps."
        )


class Result:
    """Named signals on a time grid. Time is the first axis of `result[name]`.

    `events[name]` holds the times of an event, `stats` the run's status and counts, `settings`
    what made it, and `info` the diagram's own facts.
    """

    def __init__(
        self,
        t: Array,
        signals: dict[str, Array],
        events: dict[str, Array],
        stats: dict[str, Any],
        settings: dict[str, Any],
        info: dict[str, Any],
        report: Report | None,
    ) -> None:
        self.t, self._signals, self.events = t, _Recorded(signals), _Recorded(events)
        self.stats, self.settings, self.info = stats, settings, info
        self._report = report or Report()
        self._resume: Callable[[float], Result] | None = None

    @property
    def names(self) -> list[str]:
        return list(self._signals)

    def __getitem__(self, name: str) -> Array:
        if name in self.events and name not in self._signals:
            raise UnknownNameError(f"{name} is an event. Its times are result.events[{name!r}].")
        return self.t if name == "t" else self._signals[name]

    def __contains__(self, name: object) -> bool:
        return name in self._signals

    def __iter__(self) -> Iterator[str]:
        return iter(self._signals)

    def __repr__(self) -> str:
        span = f", t = {self.t[0]:g} to {self.t[-1]:g}" if len(self.t) else ""
        lines = [f"Result of {self.settings['diagram']}, {self.stats['status']}"]
        lines[0] += f": {len(self.t)} samples{span}"
        entries = [f"{name} {values.shape}" for name, values in self._signals.items()]
        fired = [f"{name} ({len(times)})" for name, times in self.events.items()]
        for title, items in (("signals", entries), ("events", fired)):
            more = f", and {len(items) - 12} more" if len(items) > 12 else ""
            lines += [f"  {title}: {', '.join(items[:12])}{more}"] if items else []
        return "\n".join(lines)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_resume": None}  # machine code stays in its process

    def resume(self, t_end: float) -> Result:
        """Go on to a later end. The new result starts at 0, as if from one run."""
        if self._resume is None:
            raise DiagramError(
                "This result cannot be resumed: it failed, came from bdsim, or was loaded from a "
                "file. Run the diagram again to the later end."
            )
        if len(self.t) and t_end < self.t[-1]:
            raise DiagramError(f"The run is at t = {self.t[-1]:g} already. Give a later t_end.")
        return self._resume(t_end)

    def summary(self) -> str:
        """A short table for people."""
        return self._report.summary(self)

    def metrics(self) -> dict[str, float]:
        """The numbers by which a sweep compares runs."""
        return self._report.metrics(self)

    def figures(self) -> dict[str, Figure]:
        """Matplotlib figures by name. They need no display."""
        from .plots import style

        with style():
            return self._report.figures(self)

    def save_figures(self, folder: FilePath, format: str = "png") -> list[Path]:
        """Write each figure into `folder`, and return the paths."""
        from .plots import style

        paths: dict[str, Path] = {}
        for name, figure in self.figures().items():
            stem = file_stem(name)
            while stem.casefold() in paths:
                stem += "_"
            paths[stem.casefold()] = path = Path(folder, f"{stem}.{format}")
            with style(), atomic(path) as file:
                figure.savefig(file, format=format)
        return list(paths.values())

    def save(self, path: FilePath) -> None:
        """Write .npz, which `Result.load` reads back, or export .csv or .mat, by the suffix."""
        storage.save(self, Path(path))

    @classmethod
    def load(cls, path: FilePath) -> Result:
        """Read a result from an .npz file. Nothing is unpickled."""
        return cls(*storage.load(Path(path)))
