"""Dissolve the nesting of a diagram: leaf blocks by path, and the source behind every port."""

from __future__ import annotations

from dataclasses import dataclass, field

from ..describe.block import Block, input_members, inputs_of, outputs_of
from ..describe.diagram import Diagram, check_nesting, label
from ..describe.ports import PortType
from ..errors import DiagramError


@dataclass
class Netlist:
    """Ports go by their dotted path, such as `observer.mixer.delta`."""

    blocks: dict[str, Block] = field(default_factory=dict)
    diagrams: dict[str, Diagram] = field(default_factory=dict)
    declared: dict[str, tuple[str, PortType]] = field(default_factory=dict)  # port: owner, type
    wires: dict[str, str] = field(default_factory=dict)  # port: the port that feeds it directly
    sources: dict[str, str] = field(default_factory=dict)  # port: the leaf output behind it
    unwired: list[str] = field(default_factory=list)  # optional inputs, and an open diagram's own


def flatten(diagram: Diagram, *, allow_open: bool = False) -> Netlist:
    """With `allow_open`, unwired inputs are listed instead of refused."""
    check_nesting(diagram, "")
    net = Netlist()
    _collect(diagram, "", net)
    optional = {
        label((path, name)): flag
        for path, part in net.diagrams.items()
        for name, flag in part._optional.items()
    }
    for path, block in net.blocks.items():
        for name, kind in (inputs_of(block) | outputs_of(block)).items():
            net.declared[f"{path}.{name}"] = (path, kind)
        net.sources |= {f"{path}.{name}": f"{path}.{name}" for name in outputs_of(block)}
        optional |= {f"{path}.{name}": m.optional for name, m in input_members(block).items()}
    for port in [*net.declared, *net.wires]:
        chain = [port]
        while chain[-1] not in net.sources and chain[-1] in net.wires:
            if (source := net.wires[chain[-1]]) in chain:
                raise DiagramError(
                    f"Algebraic loop of bare wires: {' -> '.join([source, *chain[::-1]])}. "
                    "Drive one of these ports from a block."
                )
            chain.append(source)
        if (last := chain[-1]) not in net.sources:
            if not (allow_open or optional.get(last)):
                raise DiagramError(
                    f"{last} is not wired. Connect an output to it; a Constant block gives a "
                    "fixed value."
                )
            net.unwired.append(last)
            net.sources[last] = last
        net.sources |= dict.fromkeys(chain, net.sources[last])
    return net


def _collect(diagram: Diagram, path: str, net: Netlist) -> None:
    net.diagrams[path] = diagram
    for name, kind in diagram._inputs.items():
        net.declared[label((path, name))] = (path, kind)
    for name, source in diagram._outputs.items():
        net.wires[label((path, name))] = label((path, label(source)))
    for destination, source in sorted(diagram._wires.items()):
        net.wires[label((path, label(destination)))] = label((path, label(source)))
    # Sorted, so that the order of insertion changes not even the rounding.
    for name, part in sorted(diagram.blocks.items()):
        if isinstance(part, Diagram):
            _collect(part, label((path, name)), net)
        else:
            net.blocks[label((path, name))] = part
