"""What every format's reader takes and gives, and the limits that all of them keep."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from numpy.typing import NDArray

from ..errors import LogError

MAX_BYTES = 500_000_000
MAX_CELLS = 50_000_000
MAX_COLUMNS = 2_000


@dataclass(frozen=True)
class Options:
    """The arguments of `read_log`."""

    time: str | None
    time_unit: str | None
    dt: float | None
    decimal: str | None
    separator: str | None
    encoding: str | None
    sheet: str | None
    date_order: str | None


@dataclass
class Table:
    """A file's columns, before one of them is chosen as the time."""

    columns: dict[str, NDArray[Any]] = field(default_factory=dict)
    units: dict[str, str] = field(default_factory=dict)
    named: bool = True  # False if the reader had to make the names up
    settings: list[str] = field(default_factory=list)  # such as "Sample interval 2 ms"
    constants: dict[str, float] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    lines: NDArray[Any] | None = None  # each sample's line in the file
    decimal: str = "."

    def add(self, name: str, values: NDArray[Any], unit: str) -> None:
        unique, count = name, 1
        while unique in self.columns:
            count += 1
            unique = f"{name} #{count}"
        if unique != name:
            self.notes.append(f"Another column is also named {name!r}; it is called {unique!r}.")
        self.columns[unique], self.units[unique] = values, unit

    def place(self, sample: int, name: str) -> str:
        row = f"sample {sample + 1}" if self.lines is None else f"line {self.lines[sample]}"
        return f"{row}, column {name!r}"


def option(name: str, value: str | float) -> str:
    """An option as it is written in Python and on the command line."""
    plain = not isinstance(value, str) or value.replace("-", "").isalnum() or value in ",."
    return f"{name}={value!r} (--{name.replace('_', '-')} {value if plain else repr(value)})"


def check_bytes(size: int, what: str) -> None:
    if size > MAX_BYTES:
        raise LogError(f"{what} is over the limit of {MAX_BYTES / 1e6:g} MB. Save a shorter part.")


def check_shape(rows: int, columns: int) -> None:
    if columns > MAX_COLUMNS or rows * columns > MAX_CELLS:
        raise LogError(
            f"the table is over the limit of {MAX_COLUMNS:,} columns or {MAX_CELLS:,} cells. "
            "Save only the signals that you need, one in each column."
        )
