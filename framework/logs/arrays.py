"""Files of named arrays: NumPy's .npz and MATLAB's .mat."""

from __future__ import annotations

import math
import struct
import zlib
from collections import Counter
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from ..errors import LogError
from .names import is_time, pick, split_unit
from .table import Options, Table, check_bytes, check_shape, option

_RESAVE = (
    "In MATLAB, save plain vectors: t = ts.Time; y = ts.Data; save('log.mat', 't', 'y', '-v7'). "
    'In Simulink, choose the format "Structure With Time".'
)


def read_npz(path: Path, options: Options) -> Table:
    variables: dict[str, Any] = {}
    with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
        for name in archive.files:
            try:
                variables[name] = archive[name]
            except ValueError as error:
                if "allow_pickle" not in str(error):
                    raise
                variables[name] = None
    return _table(variables, options, "Save arrays of numbers or str; objects are never unpickled.")


def read_mat(path: Path, options: Options) -> Table:
    from scipy.io import loadmat, whosmat

    with path.open("rb") as file:
        header = file.read(128)
        if header.startswith(b"MATLAB 7.3"):
            raise LogError(f"MATLAB v7.3 files and timeseries objects cannot be read. {_RESAVE}")
        if header.startswith(b"MATLAB"):
            _check_expansion(file, "<" if header.endswith(b"IM") else ">")
        # A small file can claim any size, and SciPy would allocate it.
        check_shape(sum(math.prod(size) for _, size, kind in whosmat(file) if kind != "sparse"), 1)
        variables = loadmat(file, simplify_cells=True)
    return _table({k: v for k, v in variables.items() if not k.startswith("__")}, options, _RESAVE)


def _check_expansion(file: BinaryIO, order: str) -> None:
    """Measure the compressed variables without keeping them, since none states its size."""
    total = 0
    while len(tag := file.read(8)) == 8:
        kind, left = struct.unpack(order + "II", tag)
        stream = zlib.decompressobj()
        while left:
            piece = file.read(min(left, 1 << 14))
            if not piece:
                raise LogError("the file is truncated. Copy or save it again.")
            left -= len(piece)
            total += len(stream.decompress(piece) if kind == 15 else piece)
            check_bytes(total, "the unpacked content")


def _leaves(name: str, value: Any) -> Iterator[tuple[str, NDArray[Any]]]:
    """Every array under a variable, with its dotted path."""
    if isinstance(value, dict) and "signals" in value and "time" in value:  # from Simulink
        signals = value["signals"]
        signals = [signals] if isinstance(signals, dict) else list(signals)
        yield from _leaves(f"{name}.time", value["time"])
        for i, signal in enumerate(signals, 1):
            label = signal.get("label")
            if not isinstance(label, str) or not label:
                label = name.rpartition(".")[2] + (f"_{i}" if len(signals) > 1 else "")
            yield from _leaves(f"{name}.{label.replace('.', '_')}", signal["values"])
    elif isinstance(value, dict):
        for key, item in value.items():
            yield from _leaves(f"{name}.{key}", item)
    elif isinstance(value, list):
        for i, item in enumerate(value, 1):
            yield from _leaves(f"{name}_{i}", item)
    elif (array := np.asarray(value)).dtype.names and not array.dtype.hasobject:
        yield from _leaves(name, {field: array[field] for field in array.dtype.names})
    elif array.dtype == object and all(isinstance(item, str) for item in array.flat):
        yield name, array.astype(str)
    else:
        yield name, array.squeeze()


def _table(variables: Mapping[str, Any], options: Options, remedy: str) -> Table:
    table = Table()
    arrays: list[tuple[str, NDArray[Any]]] = []
    others = []
    for variable, value in variables.items():
        for path, array in _leaves(variable, value):
            if array.size == 1 and array.dtype.kind in "biuf":
                table.constants[path] = float(array.item())
                table.settings.append(f"{path} {table.constants[path]!r}")
            elif array.size > 1 and array.dtype.kind in "biufUSMm":
                arrays.append((path, array))
            else:
                others.append(path)
    if not arrays:
        raise LogError(f"the file holds no vectors of numbers. {remedy}")
    # A variable is called by the last part of its path, unless another ends the same.
    endings = Counter(path.rpartition(".")[2] for path, _ in arrays)
    short = {p: end if endings[end := p.rpartition(".")[2]] == 1 else p for p, _ in arrays}
    times = {path: array for path, array in arrays if array.ndim == 1 and is_time(path)}
    chosen = _choose_time(times, arrays, short, options)
    length = max(max(array.shape) for _, array in arrays) if chosen is None else len(chosen)
    own = {path.rpartition(".")[0]: array for path, array in times.items() if "." in path}
    table.named = len(arrays) > 1 or arrays[0][1].ndim == 1
    for path, array in arrays:
        clock = own.get(path.rpartition(".")[0], chosen)
        foreign = clock is not None and chosen is not None and not np.array_equal(clock, chosen)
        if foreign or length not in array.shape:
            others.append(path)
            continue
        check_shape(length, len(table.columns) + array.size // length)
        columns = np.moveaxis(array, array.shape.index(length), 0).reshape(length, -1).T
        for i, column in enumerate(columns, 1):
            name = short[path] if len(columns) == 1 else f"{short[path]}_{i}"
            unit = "s" if column.dtype.kind == "m" else split_unit(short[path])[1]
            table.add(name, _values(column), unit)
    if others:
        listed = ", ".join(others[:10]) + ", ..." * (len(others) > 10)
        table.notes.append(f"Left out, as they are not real signals on this time base: {listed}.")
    return table


def _choose_time(
    times: dict[str, NDArray[Any]],
    arrays: list[tuple[str, NDArray[Any]]],
    short: dict[str, str],
    options: Options,
) -> NDArray[Any] | None:
    """The vector that decides which of the others belong to the log."""
    vectors = {short[path]: array for path, array in arrays if array.ndim == 1}
    if options.time:
        try:
            return vectors[pick(options.time, dict.fromkeys(vectors, ""))]
        except LogError:  # perhaps a matrix's column; if not, the table will say so
            return None
    paths = [path for path in times if short[path] != "T"] or list(times)
    for path in paths[1:]:
        if not np.array_equal(times[path], times[paths[0]]):
            raise LogError(
                f"{short[paths[0]]!r} and {short[path]!r} are different time bases. "
                f"Choose one, as in {option('time', short[path])}."
            )
    return times[paths[0]] if paths else None


def _values(column: NDArray[Any]) -> NDArray[Any]:
    if column.dtype.kind == "m":
        return np.asarray(column / np.timedelta64(1, "s"))
    if column.dtype.kind == "S":
        column = np.strings.decode(column, "utf-8", "replace")
    return (
        np.strings.strip(column.astype(str)) if column.dtype.kind in "UM" else column.astype(float)
    )
