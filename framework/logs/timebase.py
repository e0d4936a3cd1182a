"""Choosing a table's time and converting it to seconds."""

from __future__ import annotations

import re
from functools import partial

import numpy as np
from numpy.typing import NDArray

from ..errors import LogError
from .clock import elapsed, is_stamp
from .names import fold, is_time, pick, seconds_in, split_suffix
from .settings import stated_start, stated_step, stated_unit
from .table import Options, Table, option

Seconds = NDArray[np.float64]


def take_time(table: Table, options: Options) -> Seconds:
    """The time of each sample. The columns that gave it are removed from `table`."""
    if options.dt is not None:
        table.notes.append(f"Time counts from 0 in the given steps of {options.dt:g} s.")
        return options.dt * _count(table)
    names = [pick(options.time, table.units)] if options.time else _candidates(table)
    day = next((name for name in table.columns if _stamps(table, name) == "date"), None)
    clock = next((name for name in names if _stamps(table, name) == "clock"), None)
    if day and clock:
        table.columns[clock] = table.columns.pop(day) + " " + table.columns[clock]
        table.notes.append(f"The dates in {day!r} are joined to the times in {clock!r}.")
    if len(names) > 1:
        names = [name for name in names if name != day]
    if not names:
        return _without_column(table, options)
    t = _seconds(table, names[0], options, table.notes)
    for name in names[1:]:
        other = _seconds(table, name, options, [])
        if np.abs((other - other[0]) - (t - t[0])).max() > 1e-6 * (t[-1] - t[0]):
            raise LogError(
                f"the columns {names[0]!r} and {name!r} both look like the time, and differ. "
                f"Choose one, as in {option('time', names[0])}."
            )
    for name in names:
        del table.columns[name]
    return t


def _stamps(table: Table, name: str) -> str:
    """Which of "date", "clock" or "both" a column holds, or "" for neither."""
    first, last = table.columns[name][[0, -1]]
    if not isinstance(first, str) or not is_stamp(first):
        return ""
    return "date" if ":" not in first + last else "clock" if ":" in first[:5] else "both"


def _candidates(table: Table) -> list[str]:
    first = next(iter(table.columns))
    return (
        [name for name in table.columns if is_time(name) and name != "T"]
        or [name for name in table.columns if _stamps(table, name)]
        or [first] * bool(seconds_in(table.units[first]))
        or ["T"] * ("T" in table.columns and not stated_step(table, ""))  # or else a temperature
    )


def _without_column(table: Table, options: Options) -> Seconds:
    unit = options.time_unit or stated_unit(table)
    step = stated_step(table, unit)
    name, first = next(iter(table.columns.items()))
    if not table.named and len(table.columns) > 1 and first.dtype.kind == "f":
        steps = np.diff(first) if len(first) > 1 else np.ones(1)
        if step:
            fits = np.isclose(np.median(steps) * (seconds_in(unit) or 1), step, rtol=0.01, atol=0)
        else:  # a counter is not a time, but a time with a glitch still is one
            fits = (steps > 0).mean() > 0.5 and (bool(unit) or (steps != 1).any())
        if fits:
            table.notes.append(f"The columns have no names; {name!r} is taken as the time.")
            t = _seconds(table, name, options, table.notes)
            del table.columns[name]
            return t
    if step is None:
        raise LogError(
            f"none of the columns ({', '.join(list(table.columns)[:20])}) is clearly the time. "
            f"Name it, as in {option('time', name)}, or give the step in seconds, as in "
            f"{option('dt', 0.001)}."
        )
    start = stated_start(table, unit)
    table.notes.append(f"Time is from the file's settings: start {start:g} s, step {step:g} s.")
    return start + step * _count(table)


def _count(table: Table) -> Seconds:
    """Sample numbers from 0, from the file's own counter if any, since that shows lost samples."""
    name, first = next(iter(table.columns.items()))
    counter = {fold(name), fold(table.units[name])} & {"sequence", "index", "sample", "#"}
    if counter and first.dtype.kind == "f" and (first % 1 == 0).all():
        _check_order(table, name, first)
        table.notes.append(f"{name!r} is taken as the sample number.")
        return np.asarray(table.columns.pop(name) - first[0])
    if table.lines is not None and (skips := np.diff(table.lines) > 1).any():
        line = table.lines[skips.argmax()]
        table.notes.append(f"Lines without values, the first after line {line}, take no time.")
    return np.arange(len(first), dtype=float)


def _seconds(table: Table, name: str, options: Options, notes: list[str]) -> Seconds:
    values = table.columns[name]
    if values.dtype.kind == "f":
        _check_order(table, name, values)
        scale = _scale(table, name, options, notes)
        # Dividing by 1000 rounds once; multiplying by 0.001 would round twice.
        return np.asarray(values * scale if scale >= 1 else values / round(1 / scale))
    t = elapsed(values.tolist(), options, partial(table.place, name=name), notes)
    _check_order(table, name, t)
    notes.append(f"Time is in seconds since the first stamp in {name!r}, {values[0]}.")
    return t


def _scale(table: Table, name: str, options: Options, notes: list[str]) -> float:
    values = table.columns[name]
    unit = options.time_unit or table.units[name] or split_suffix(name)[1] or stated_unit(table)
    unit = unit or (name if len(name) > 1 and seconds_in(name) else "")
    if scale := seconds_in(unit):
        if scale != 1:
            notes.append(f"Time in {name!r} is converted from {unit} to seconds.")
        return scale
    doubt, likely = "", "ms"
    if unit:
        doubt = f"has the unit {unit!r}, which is not a known unit of time"
    elif re.search(r"[(\[].*[)\]]", name):
        doubt = "has no known unit of time in its brackets"
    elif values[0] > 1e11:
        doubt = "is too large for seconds since 1970"
    elif 3e4 < values[0] < 6e4 and ("date" in fold(name) or "stamp" in fold(name)):
        doubt, likely = "could be in seconds, or in days as spreadsheets count them", "d"
    elif len(values) > 1 and not (values % 1).any():
        step = stated_step(table, "")
        if step and not np.isclose(np.median(np.diff(values)), step, rtol=0.01):
            doubt = f"does not advance by the step of {step:g} s in the file's settings"
    if doubt:
        raise LogError(
            f"the time column {name!r} {doubt}. Give its unit, as in "
            f"{option('time_unit', likely)}, or the step in seconds, as in {option('dt', 0.001)}."
        )
    notes.append(f"Time in {name!r} has no unit and is taken as seconds.")
    return 1.0


def _check_order(table: Table, name: str, t: Seconds) -> None:
    if (missing := ~np.isfinite(t)).any():
        where = table.place(int(missing.argmax()), name)
        raise LogError(f"{where}: the time is missing. Fill it in or delete the row.")
    if (back := np.diff(t) < 0).any():
        row = int(back.argmax()) + 1
        before, after = table.columns[name][row - 1 : row + 1]
        raise LogError(
            f"{table.place(row, name)}: time runs backwards, from {before} to {after}. "
            "Correct the row, or save each run in a file of its own."
        )
