"""Text files: their encoding and separator."""

from __future__ import annotations

import codecs
import csv
import io
import re
from collections.abc import Iterable, Iterator
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING

from ..errors import LogError
from .cells import kind
from .grid import Chunk, read_grid
from .layout import HEAD_ROWS, Row, typical
from .table import Options, Table, check_shape, option

if TYPE_CHECKING:
    from _csv import Reader

_MARKS = {  # UTF-32 first: its mark begins with UTF-16's
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_STUCK = re.compile(r"\d[\t;|,]|[\t;|,][-+]?\d|\d +(?:[-+]?\d|nan)", re.IGNORECASE)
_MAX_LINE = 100_000


def read_text(path: Path, options: Options) -> Table:
    notes: list[str] = []
    with path.open("rb") as file:
        encoding = _marked_encoding(file.read(4096), options.encoding)
    data = _as_utf8(path.read_bytes(), encoding, notes)
    with io.TextIOWrapper(io.BytesIO(data), "utf-8") as lines:
        head = list(islice(lines, HEAD_ROWS))
        if any(len(line) > _MAX_LINE for line in head):
            raise LogError(
                f"a line is over the limit of {_MAX_LINE:,} characters. Save one sample a line."
            )
        separator = options.separator or _separator(head, options.decimal)
        # Counting marks is far quicker than parsing up to the limit.
        marks = 0 if separator == " " else data.count(separator.encode())
        check_shape(marks + max(data.count(b"\n"), data.count(b"\r")), 1)
        tail = data[-_MAX_LINE:].decode(errors="ignore")
        del data  # so that closing frees it
        lines.seek(0)
        table = read_grid(_chunks(lines, separator), separator, options)
    _check_end(tail, separator, table)
    table.notes[:0] = notes
    return table


def _check_end(tail: str, separator: str, table: Table) -> None:
    """A file that stops within its last number still parses: 6.25E-03 becomes 6.25."""
    *before, last = re.split(r"\r\n?|\n", tail)[-21:]
    if not last.strip():
        return
    cells = [line.rstrip(separator + " \t").rpartition(separator)[2] for line in (*before, last)]
    *usual, digits = (len(cell.partition(table.decimal)[2]) for cell in cells)
    fixed = len(usual) == 20 and len(set(usual)) == 1
    shorter = fixed and digits < usual[0] and not cells[-1].strip("0123456789+-.,eE ")
    if shorter or (last.count('"') % 2 and not last.endswith('"')):
        raise LogError(
            f"the file seems truncated within its last line, {last[-40:]!r}. Delete that line, or "
            "end it with a line break if it is whole."
        )
    table.notes.append("The last line has no line break, so its last value may be cut short.")


def _marked_encoding(start: bytes, given: str | None) -> str | None:
    """The encoding, if the first bytes or the user tell it. Refuses a binary file."""
    encoding = given or next((name for bom, name in _MARKS.items() if start.startswith(bom)), None)
    for name in ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be"):
        wide = start.decode(name, "replace")
        if not encoding and sum(map(str.isascii, wide)) > 0.8 * len(wide):
            encoding = name
    text = start.decode(encoding or "latin-1", "replace")
    if len(re.findall(r"[\0-\x08\x0e-\x19]", text)) > 0.02 * len(text):
        raise LogError(
            "this is not text" + f" in {given}" * bool(given) + ", nor a .npz, .mat or .xlsx file. "
            "Unpack it, or export it as CSV."
        )
    return encoding


def _as_utf8(data: bytes, encoding: str | None, notes: list[str]) -> bytes:
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        # Lone accents and signs suggest Western text; other scripts give runs of high bytes.
        other = rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]|[\xc2\xc3][\x80-\xbf]"
        if encoding or re.search(other, data):
            line = data.count(b"\n", 0, error.start) + 1
            raise LogError(
                f"line {line} is not valid {encoding or 'UTF-8'}. Unless the file is truncated, "
                f"name its encoding, as in {option('encoding', 'cp1251')}."
            ) from None
        text = data.decode("cp1252")
        notes.append("The file is not UTF-8, and is read as Western European text (cp1252).")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise LogError(f"line {line} has a NUL byte, as a cut-off write leaves. Delete it.")
    return text.removeprefix("\ufeff").removesuffix("\x1a").encode()


def _rows(lines: Iterable[str], separator: str) -> Reader:
    if separator == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def _separator(head: list[str], decimal: str | None) -> str:
    """The separator that yields most numbers and leaves fewest stuck together."""
    if head and (declared := re.fullmatch(r'"?sep=([^"\n])"?\s*', head[0])):
        return declared[1]
    sample = [line[:500] for line in head[-50:]]
    scores: dict[str, float] = {}
    for separator in "\t;|, ":
        if separator == "," and decimal == "," and not any('"' in line for line in sample):
            continue
        numeric, rows = typical([row for line in sample for row in _rows([line], separator)])
        stuck = sum(
            kind(cell) == "word" and bool(_STUCK.search(cell)) for row in rows for cell in row
        )
        split = any(len(row) > 1 for row in rows)
        scores[separator] = len(numeric) * len(rows) - stuck + 0.5 * split
        if separator != " " and split and numeric and not stuck:
            scores[separator] *= 10  # blanks also occur inside stamps and numbers, so they yield
    return max(scores, key=lambda separator: scores[separator])


def _chunks(lines: Iterable[str], separator: str) -> Iterator[Chunk]:
    reader, done = _rows(lines, separator), 0
    try:
        while rows := list(islice(reader, HEAD_ROWS)):
            if reader.line_num - done == len(rows):
                yield rows, range(done + 1, reader.line_num + 1)
            else:
                yield rows, list(_line_numbers(rows, done + 1, separator))
            done = reader.line_num
    except csv.Error:
        raise LogError(
            f"a cell up to line {reader.line_num} never ends. Look for a quote that is not closed."
        ) from None


def _line_numbers(rows: list[Row], line: int, separator: str) -> Iterator[int]:
    """Where each row starts, when quoted cells span lines."""
    for row in rows:
        yield line
        swallowed = "\0".join(cell.partition("\n")[2] for cell in row)
        if re.search(rf"\d{re.escape(separator)}|{re.escape(separator)} *[-+]?\d", swallowed):
            raise LogError(f"line {line} opens a quote that takes in the rows below. Close it.")
        line += 1 + "".join(row).count("\n")
