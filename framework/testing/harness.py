"""The diagram around a block under test: a source for each input, and its outputs."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..describe.basic import Constant, Function, Schedule, Table
from ..describe.block import Block, input_members, inputs_of, outputs_of
from ..describe.diagram import Diagram, port_names
from ..describe.members import Inputs, State, at
from ..describe.ports import Array, Event, InPort, Mode, OutPort, PortType, Real
from ..errors import DiagramError, UnknownNameError, suggest
from ..schedule.flatten import flatten
from ..schedule.shapes import Shapes


class _Standing(Block):
    """A state that nothing changes. Unlike a constant, it is not folded into the code."""

    value: Array
    kind: PortType

    y = State(lambda self: self.kind, initial="value")


class _Instants(Block):
    times: Array

    y = at("times")


def harness(block: Block | Diagram, sources: dict[str, Block]) -> Diagram:
    if not isinstance(block, Block | Diagram):
        raise DiagramError(f"{block!r} is not a block. Make one by calling its class.")
    name = block.name if isinstance(block, Diagram) else type(block).__name__
    diagram = Diagram(name)
    block = diagram.add(name.replace(".", " "), block)
    for port, part in sources.items():
        kind, part = _kind(block, port), diagram.add(f"{port} source", part)
        fitting = [n for n, other in outputs_of(part).items() if type(other) is type(kind)]
        best = next((n for n in (port, "y", "mode", "switch", *fitting) if n in fitting), "y")
        diagram.connect(getattr(part, best), InPort(block, port))
    for port in port_names(block)[1]:
        diagram.output(port, OutPort(block, port))
    return diagram


def spread(block: Block | Diagram, values: dict[str, Any]) -> dict[str, Any]:
    """Give each port of a group, `u[0]`, `u[1]`, ..., its own value."""
    found = dict(values)
    for name, member in block._members.items() if isinstance(block, Block) else ():
        if isinstance(member, Inputs) and name in found:
            if len(group := found.pop(name)) != len(ports := member.names(block)):
                raise DiagramError(f"{name} is a group of ports. Give it {len(ports)} values.")
            found |= zip(ports, group, strict=True)
    return found


def _kind(block: Block | Diagram, port: str) -> PortType:
    kinds = block._inputs if isinstance(block, Diagram) else inputs_of(block)
    if port not in kinds:
        raise UnknownNameError(
            f"{type(block).__name__} has no input {port!r}. {suggest(port, kinds)}"
        )
    return kinds[port]


def _sizes(block: Block | Diagram, port: str) -> list[Any]:
    """The dimensions of a port, as far as the block's parameters fix them."""
    net = flatten(diagram := harness(block, {}), allow_open=True)
    return list(Shapes(net).terms[f"{next(iter(diagram.blocks))}.{port}"])


def _count(block: Block | Diagram, port: str, modes: Array) -> int:
    (count,) = _sizes(block, port)
    return count if isinstance(count, int) else int(np.max(modes)) + 1


def source(block: Block | Diagram, port: str, value: Any, times: Array) -> Block:
    kind = _kind(block, port)
    if isinstance(value, Block):
        return value
    if isinstance(kind, Event):
        return _Instants(np.atleast_1d(value))
    if callable(value):
        if isinstance(kind, Mode):
            raise DiagramError(f"{port} is a Mode. Give it an index, an array or a TimedSwitch.")
        return Function(lambda t: value(t))
    if isinstance(kind, Mode):
        modes = np.atleast_1d(value)
        return Schedule(times if np.ndim(value) else [0], modes, count=_count(block, port, modes))
    sizes = _sizes(block, port)
    fixed = not any(str(size) == "..." for size in sizes)
    sampled = np.ndim(value) > len(sizes) if fixed else np.shape(value)[:1] == (len(times),)
    return Table(times, value) if sampled else Constant(value)


def standing(block: Block, values: dict[str, Any]) -> dict[str, Block]:
    """Sources that hold these values, and for each Event input one that never fires."""
    sources: dict[str, Block] = {
        port: _Instants([]) for port, kind in inputs_of(block).items() if isinstance(kind, Event)
    }
    for port, value in values.items():
        is_mode = isinstance(_kind(block, port), Mode)
        kind = Mode(_count(block, port, value)) if is_mode else Real(*np.shape(value))
        sources[port] = _Standing(value, kind)
    for port, member in input_members(block).items():
        if port not in sources and not member.optional:
            raise DiagramError(
                f"{type(block).__name__}.{port} has no value. Pass {member.name}=..."
            )
    return sources


def example(block: Block, values: dict[str, Any]) -> dict[str, Any]:
    """Add a value for each other input. A dimension that nothing fixes becomes 2."""
    sources = {
        p: _Standing(v, Real(*np.shape(v)))
        for p, v in values.items()
        if isinstance(_kind(block, p), Real)
    }
    net = flatten(harness(block, {**sources}), allow_open=True)
    shapes, name, found = Shapes(net), type(block).__name__, dict(values)
    for port in sources:
        shapes.join(f"{port} source.y", f"{name}.{port}")
    for state, member in block._members.items():
        if isinstance(member, State):
            first = (
                getattr(block, member.initial, 0)
                if isinstance(member.initial, str)
                else member.initial
            )
            if np.ndim(first):
                shapes.unify(shapes.terms[f"{name}.{state}"], np.shape(first))
    rng = np.random.default_rng(0)
    for port, kind in inputs_of(block).items():
        if port not in found and not isinstance(kind, Event):
            shapes.assume_least(f"{name}.{port}")
            shape = [
                s if isinstance(s, int) else 2
                for s in shapes.resolve(shapes.terms[f"{name}.{port}"])
            ]
            found[port] = shape[0] - 1 if isinstance(kind, Mode) else rng.uniform(0.2, 0.8, shape)
    return found
