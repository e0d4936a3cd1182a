"""Finished rows on disk, one line of JSON each, from which a sweep resumes."""

from __future__ import annotations

import contextlib
import json
import os
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

from ..errors import DiagramError
from .grid import Grid
from .job import Outcome

FORMAT = 1
JOURNAL, TABLE = "sweep.jsonl", "sweep.csv"


class Journal:
    """The first line says what made the rows. `kept` holds those found, by place in the grid."""

    def __init__(self, file: BinaryIO, folder: Path, grid: Grid, identity: dict[str, str]) -> None:
        self._file, self._folder, self._grid = file, folder, grid
        self.kept: dict[int, Outcome] = {}
        file.seek(0)
        header, *lines = file.read().split(b"\n")
        if not lines and (folder / TABLE).exists():
            raise _occupied(folder, f"a {TABLE} without a record of what made it")
        if lines and self._adopt(header, lines[:-1], identity):
            file.truncate(file.tell() - len(lines[-1]))  # a line cut short by a kill
        else:
            (folder / TABLE).unlink(missing_ok=True)
            file.truncate(0)
            self._write({"format": FORMAT, "made_by": identity})

    def add(self, index: int, outcome: Outcome) -> None:
        row = {"arguments": self._grid.key(index), "metrics": outcome.metrics}
        self._write(row | {"reason": outcome.reason})

    def sync(self) -> None:
        os.fsync(self._file.fileno())

    def _write(self, entry: dict[str, Any]) -> None:
        self._file.write(json.dumps(entry).encode() + b"\n")
        self._file.flush()

    def _adopt(self, header: bytes, lines: list[bytes], identity: dict[str, str]) -> bool:
        """Whether the stored rows belong to this sweep. Another's results are never given up."""
        try:
            if (stored := json.loads(header))["format"] != FORMAT:
                raise _occupied(self._folder, f"a sweep in format {stored['format']}, not {FORMAT}")
            changed = [name for name in identity if stored["made_by"].get(name) != identity[name]]
        except DiagramError:
            raise
        except (ValueError, TypeError, KeyError, AttributeError, RecursionError):
            raise _occupied(self._folder, f"a damaged {JOURNAL}") from None
        rows = list(_rows(lines))
        places = {n: {text: k for k, text in enumerate(v)} for n, v in self._grid.labels.items()}
        try:
            for key, outcome in () if changed else rows:
                index = 0
                for name, known in places.items():
                    index = index * len(known) + known[key[name]]
                self.kept[index] = outcome
        except KeyError:
            changed, self.kept = ["grid"], {}
        if changed and any(not outcome.reason for _, outcome in rows):
            raise _occupied(self._folder, f"rows made with another {' and '.join(changed)}")
        if changed and rows:
            text = f"Replacing the sweep in {self._folder}, in which every run failed."
            warnings.warn(text, stacklevel=2)
        return not changed


@contextlib.contextmanager
def open_journal(folder: Path, grid: Grid, identity: dict[str, str]) -> Iterator[Journal]:
    folder.mkdir(parents=True, exist_ok=True)
    with (folder / JOURNAL).open("a+b") as file:
        try:
            _lock(file)
        except (BlockingIOError, PermissionError):
            raise DiagramError(
                f"Another sweep is writing to {folder}. Wait for it, or choose another folder."
            ) from None
        except OSError:  # some network file systems have no locks
            pass
        yield Journal(file, folder, grid, identity)


def _lock(file: BinaryIO) -> None:
    """The system lets go when the file closes, even if this process is killed."""
    if sys.platform == "win32":
        import msvcrt

        file.seek(0)
        msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        fcntl.lockf(file, fcntl.LOCK_EX | fcntl.LOCK_NB)  # unlike flock, not held by forked workers


def _rows(lines: list[bytes]) -> Iterator[tuple[dict[str, str], Outcome]]:
    for line in lines:
        # A damaged row is only run again.
        with contextlib.suppress(ValueError, TypeError, KeyError, AttributeError, RecursionError):
            row = json.loads(line)
            key = {name: str(label) for name, label in row["arguments"].items()}
            metrics = {name: float(value) for name, value in row["metrics"].items()}
            yield key, Outcome(metrics, str(row["reason"]))


def _occupied(folder: Path, what: str) -> DiagramError:
    return DiagramError(
        f"{folder} holds {what}. Choose another folder with out= or --out, or delete {TABLE} and "
        f"{JOURNAL} there to start again."
    )
