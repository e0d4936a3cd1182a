"""Rows of text cells, from a text file or a worksheet, as a table."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import chain

import numpy as np

from ..errors import LogError
from .cells import convert, decimal_mark, is_comment, kind
from .layout import HEAD_ROWS, Layout, Row, find_layout
from .table import Options, Table, check_shape, option

Chunk = tuple[list[Row], Sequence[int]]  # HEAD_ROWS rows (fewer at the end) and their lines
_SUMMARY = re.compile(
    r"(?i)\s*(grand )?(totale?s?|sum|summe|somme|suma|mean|average|mittelwert|moyenne|media)\W*"
)


def read_grid(chunks: Iterator[Chunk], separator: str, options: Options) -> Table:
    """`separator` is "" for a worksheet, whose rows may end early."""
    head, numbers = next(chunks, ([], []))
    layout = find_layout(head, list(numbers), separator)
    table = Table(named=bool(layout.names), settings=layout.settings, notes=layout.notes)
    if not separator:
        layout.least = 0
    body = chain([(head[layout.start :], numbers[layout.start :])], chunks)
    texts, lines = _gather(_without_footer(body, layout, table.notes), layout, table.notes)
    table.lines = np.array(lines)
    names = layout.names + [""] * layout.width
    empty = [j for j, text in texts.items() if not re.search(r"[^\0\s]", text)]
    texts = {j: text for j, text in texts.items() if j not in empty}
    if unused := [names[j] for j in empty if names[j]]:
        if any(not names[j] for j in texts if j):
            raise LogError(
                f"the names do not line up with the values: {unused[0]!r} has none, and another "
                f"column has no name. If blanks align them, pass {option('separator', 'space')}."
            )
        table.notes.append(f"Columns without values are left out: {', '.join(unused)}.")
    if separator == "," and not (table.named or options.separator or options.decimal):
        _check_single_column(list(texts.values()))
    kept = list(texts)

    def place(row: int, column: int) -> str:
        j = kept[column]
        return f"line {lines[row]}, column {j + 1}" + (f" ({names[j]!r})" if names[j] else "")

    table.decimal = options.decimal or decimal_mark(list(texts.values()), separator, place)
    if table.decimal == "," and not options.decimal:
        table.notes.append("Commas are read as decimal marks.")
    for column, j in enumerate(kept):
        where = partial(place, column=column)
        values = convert(texts.pop(j), table.decimal, bool(options.decimal), where, table.notes)
        unit = layout.units[j] if j < len(layout.units) else ""
        table.add(names[j] or f"column {j + 1}", values, unit)
    return table


def _without_footer(chunks: Iterator[Chunk], layout: Layout, notes: list[str]) -> Iterator[Chunk]:
    rows, lines = next(chunks)
    for more, further in chunks:
        if len(more) < HEAD_ROWS:
            rows, lines = rows + more, [*lines, *further]
        else:
            yield rows, lines
            rows, lines = more, further
    end = len(rows)
    while end > 1:
        row = rows[end - 1]
        text = " ".join(row).strip()
        summary = any(
            _SUMMARY.fullmatch(cell) and all(cell not in other for other in rows[: end - 1])
            for cell in row
        )
        remark = "number" not in map(kind, row) and any(
            kind(cell) == "word" and not re.match(r"\s*[-+.]?\d", cell) for cell in row
        )
        if text and not (summary or remark):
            break
        if text:
            notes.append(f"Line {lines[end - 1]}, below the table, is skipped: {text[:40]!r}.")
        end -= 1
    yield rows[:end], lines[:end]


def _gather(
    chunks: Iterator[Chunk], layout: Layout, notes: list[str]
) -> tuple[dict[int, str], list[int]]:
    """Each column as one string (see `cells`), and the line of each sample."""
    parts: dict[int, list[str]] = {j: [] for j in range(layout.width) if j not in layout.beside}
    lines: list[int] = []
    comments: list[int] = []
    for rows, numbers in chunks:
        columns = _transpose(rows, layout)
        if columns is None:
            rows, numbers = _tidy(rows, numbers, layout, comments)
            columns = list(zip(*rows, strict=True))
        lines.extend(numbers)
        check_shape(len(lines), layout.width)
        for j, part in parts.items() if rows else ():
            part.append("\0".join(columns[j]) if j < len(columns) else "\0" * (len(rows) - 1))
    if not lines:
        raise LogError("there are no samples: every row of numbers is a comment.")
    if comments:
        notes.append(f"Comments among the samples are skipped, the first on line {comments[0]}.")
    return {j: "\0".join(parts.pop(j)) for j in list(parts)}, lines


def _transpose(rows: list[Row], layout: Layout) -> list[tuple[str, ...]] | None:
    """The columns, if no row needs a closer look."""
    if len(set(map(len, rows))) != 1 or len(rows[0]) < max(layout.least, layout.numeric[0] + 1):
        return None
    columns = list(zip(*rows, strict=True))
    surplus = any(map(any, columns[layout.width :]))
    blank = not all(map(str.strip, columns[layout.numeric[0]]))
    firsts = "".join(columns[0])
    comment = "#" in firsts or "%" in firsts or "//" in firsts
    return None if surplus or blank or comment else columns


def _tidy(
    rows: list[Row], lines: Sequence[int], layout: Layout, comments: list[int]
) -> tuple[list[Row], list[int]]:
    kept, numbers = [], []
    for row, line in zip(rows, lines, strict=True):
        if not "".join(row).strip():
            continue
        if is_comment(row[0]) and not re.fullmatch(r"#\d+", row[0]):  # a label, such as #2
            comments.append(line)
            continue
        if len(row) < layout.least:
            raise LogError(
                f"line {line} has {len(row)} of {layout.least} cells: {' '.join(row)[:40]!r}. "
                "The file may be truncated, or hold a second table. Complete or delete the line."
            )
        if "".join(row[layout.width :]).strip():
            raise LogError(
                f"line {line} has {len(row)} cells, but the table has {layout.width} columns. "
                "Correct the line, or put quotes around a cell that contains the separator."
            )
        kept.append(row[: layout.width] + [""] * (layout.width - len(row)))
        numbers.append(line)
    return kept, numbers


def _check_single_column(texts: list[str]) -> None:
    if len(texts) == 2 and "." not in texts[0] and texts[1].replace("\0", "").isdigit():
        raise LogError(
            "each line could be two whole numbers, or one with a decimal comma. "
            f"Pass {option('separator', ',')} or {option('decimal', ',')}."
        )
