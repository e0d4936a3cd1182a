"""Give a sheet its coordinates: boxes in columns, and wires in the channels between them."""

from __future__ import annotations

from .columns import Bundle, Columns, assign_columns
from .lettering import KIND, NAME, PORT, SHAPE, width
from .order import Order, adopt, good_orders
from .route import Trunk, route
from .rows import assign_rows, edge_rows
from .sheet import Box, Sheet, short

PAD, TRACK, STUB, ARROW = 4.0, 7.0, 8.0, 12.0  # points
RAGGED = 30.0  # boxes within this of the widest in their column take its width
EFFORT, MAX_TRIALS = 600, 6


def lay_out(sheet: Sheet, least_width: float = 0.0) -> Sheet:
    """Opened subdiagrams go first, and then count as blocks whose pins are fixed."""
    for box in sheet.boxes:
        if box.inner:
            lay_out(box.inner, _title_width(box))
            rows = edge_rows(box)
            for pins in (box.inputs, box.outputs):
                pins.sort(key=lambda pin: rows[pin.name])
        box.width = _width(box)
    if sheet.boxes:
        columns, channels = assign_columns(sheet)
        trials = min(MAX_TRIALS, EFFORT // sum(map(len, columns)))
        best, *others = good_orders(columns)[: max(trials, 1)]
        if others:
            best = min(best, *others, key=lambda order: _untidiness(order, columns, channels))
        adopt(best, columns)
        sheet.rows = assign_rows(columns, channels, 2 if trials else 1)
        _spread(sheet, columns, [route(channel)[0] for channel in channels], least_width)
    return sheet


def _untidiness(order: Order, columns: Columns, channels: list[list[Bundle]]) -> float:
    adopt(order, columns)
    total = float(assign_rows(columns, channels, 2))
    for trunks, crossings in map(route, channels):
        drops = [max(trunk.rows) - min(trunk.rows) for trunk in trunks if not trunk.is_straight]
        total += 3 * crossings + 2 * len(drops) + 0.2 * sum(drops)
    return total


def _title_width(box: Box) -> float:
    return max(width(box.name, NAME), width(box.kind, KIND)) + 2 * PAD


def _width(box: Box) -> float:
    if box.is_port:
        return width(box.name, PORT) + 3 * PAD if box.role == "terminal" else 0.0
    title = _title_width(box)
    if box.inner:
        return max(title, box.inner.width)
    left, right = (
        max((width(short(pin.name), PORT) for pin in pins), default=0)
        for pins in (box.inputs, box.outputs)
    )
    return max(title, left + right + 4 * PAD)


def _reach(box: Box) -> float:
    """How far to the right of a box its wires run level, under their writing."""
    if box.role == "edge":
        return width(box.name, PORT) + 2 * PAD
    return max([STUB, *(width(pin.shape, SHAPE) + 1.5 * PAD for pin in box.outputs)])


def _spread(sheet: Sheet, columns: Columns, channels: list[list[Trunk]], least: float) -> None:
    """Place the columns from the left, each after the tracks of the channel before it."""
    x, starts = 0.0 if columns[0][0].is_port else STUB, []
    for trunks, boxes in zip(channels, [*columns, []], strict=True):
        starts.append(x)
        if trunks:
            x += TRACK * max(trunk.track for trunk in trunks) + (ARROW if boxes else STUB)
        widest = max((box.width for box in boxes), default=0)
        for box in boxes:
            if box.inner is None and widest - box.width < RAGGED and box.role != "passage":
                box.width = widest
            box.x = x + (widest - box.width) / 2
        x = max((box.x + box.width + _reach(box) for box in boxes), default=x)
    sheet.width = max(x, least)
    for box in columns[-1]:
        if box.role == "edge" and box.inputs:
            box.x = sheet.width
    for start, trunks in zip(starts, channels, strict=True):
        for trunk in trunks:
            _trace(trunk, start)


def _trace(trunk: Trunk, start: float) -> None:
    """Add the trunk's lines and junctions to its signal."""
    signal, rows, x = trunk.signal, trunk.rows, start + TRACK * trunk.track
    if trunk.is_straight:
        signal.lines.append([(pin.x, pin.row) for pin in trunk.pins])
        return
    branches = [(pin.x, float(pin.row)) for pin in trunk.pins]
    if trunk.bridge:
        row, other = trunk.bridge
        branches.append((start + TRACK * (trunk.track + other.track) / 2, row))
    top, *between, bottom = sorted(branches, key=lambda point: point[1])
    signal.lines.append([top, (x, top[1]), (x, bottom[1]), bottom])
    signal.lines += [[(x, point[1]), point] for point in between]
    signal.dots += [(x, row) for row in sorted({row for _, row in between})]
