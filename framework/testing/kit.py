"""`evaluate`, `drive` and `check_block`."""

from __future__ import annotations

import inspect
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..describe.block import Block, outputs_of
from ..describe.diagram import Diagram
from ..describe.ports import Array, Event
from ..errors import DiagramError
from ..report.result import Result
from ..run.plain import compute, unpack
from ..run.program import Program
from ..run.settings import Settings
from ..run.simulator import Simulator, simulate
from ..schedule.build import build_model
from ..schedule.model import TIME, Model, fired, shown
from .harness import example, harness, spread, source, standing


@dataclass(frozen=True)
class Evaluation:
    """A block at one point. `jumps[event]` holds the states that this event alone would set."""

    outputs: dict[str, Array]
    derivatives: dict[str, Array]
    crossings: dict[str, Array]
    jumps: dict[str, dict[str, Array]]


def evaluate(block: Block, /, t: float = 0.0, **values: Any) -> Evaluation:
    """Call a block's equations at given inputs and states.

    A state that is not given has its initial value. For a clock, give its count of ticks.
    """
    name, inputs = type(block).__name__, spread(block, values)
    states = {port: inputs.pop(port) for port in outputs_of(block) if port in inputs}
    model = build_model(harness(block, standing(block, inputs)))
    point = {TIME: np.float64(t)} | {fired(event): np.float64(0) for event in model.events}
    point |= {s: model.unpack(s, np.ravel(value)) for s, value in model.initial.items()}
    for port, value in states.items():
        if (state := f"{name}.{port}") not in model.initial:
            raise DiagramError(f"{state} is computed by the block. Give its inputs and states.")
        if np.shape(value) != model.shapes[state]:
            raise DiagramError(f"{state} has shape {model.shapes[state]}, not {np.shape(value)}.")
        point[state] = model.unpack(state, np.array(value, float).ravel())

    def after(event: str) -> dict[str, Array]:
        found = point | {fired(event): np.float64(1)}
        for computation in model.order:
            compute(model, computation, found)
        return found

    # The round at the start gives Mode outputs, and states with @initial, their values.
    given = {f"{name}.{port}" for port in states}
    for _ in range(3):
        found = after(model.events[-1])
        point |= {
            s: model.unpack(s, np.ravel(found[new]))
            for s, new in model.jumps.items()
            if s not in given
        }
    found, jumps = after(""), {}
    for event in model.events[:-1]:
        handlers = [c for c in model.order if fired(event) in c.when]
        result, changed = after(event), [shown(s) for c in handlers for s in c.writes]
        label = event.removeprefix(f"{name}.").removesuffix(" source.y")
        if handlers:
            jumps[label] = _own(
                name, {s: result[model.jumps[s]] for s in changed if s in model.jumps}
            )
    ports = [f"{name}.{p}" for p, kind in outputs_of(block).items() if not isinstance(kind, Event)]
    return Evaluation(
        _own(name, {port: found[port] for port in ports}),
        _own(name, {state: found[rate] for state, rate in model.derivatives.items()}),
        _own(name, {g.event: found[g.signal] for g in model.guards if not g.level}),
        jumps,
    )


def drive(
    block: Block | Diagram, inputs: dict[str, Any] | None = None, /, **settings: Any
) -> Result:
    """Run one block or subdiagram, and record its outputs under their own names.

    An input is a constant, a function of time, an array with a row for each sample of the run, or
    a source block. An Event input is a list of times. The other
    arguments are those of `simulate`.
    """
    inputs, times = spread(block, inputs or {}), ()
    if any(np.ndim(value) for value in inputs.values() if isinstance(value, np.ndarray | list)):
        times = _sample_times(settings)
    sources = {port: source(block, port, value, times) for port, value in inputs.items()}
    return simulate(harness(block, sources), **settings)


def _sample_times(settings: dict[str, Any]) -> Array:
    given = inspect.signature(Simulator.run).bind(
        None, **{k: v for k, v in settings.items() if k != "engine"}
    )
    given.apply_defaults()
    return Settings.checked(Diagram(), **given.arguments).times(0)


def check_block(block: Block, /, **values: Any) -> None:
    """Check a block's shapes and purity, that it compiles, and that machine code agrees with NumPy.

    Give example values for inputs whose shape the block leaves open. A fault is a `DiagramError`.
    """
    model = build_model(harness(block, standing(block, example(block, spread(block, values)))))
    program = Program(model, native=True)
    for computation, points in program.probes.raised.items():
        if 0 in points:  # at the example itself, so let the user see the exception
            try:
                model.evaluate(computation, program.probes.points[0])
            except Exception as error:
                raise DiagramError(f"{computation.place} raised {error!r}.") from error
    program.traced.trace.warn()
    with np.errstate(all="ignore"):
        _compare(model, program)


def _compare(model: Model, program: Program) -> None:
    signals = [s for c in model.order if not c.internal for s in c.writes]
    r, rng = program.new_run(signals, lambda *_: None), np.random.default_rng(1)
    out, start = np.zeros(model.size(signals)), {s: np.ravel(v) for s, v in model.initial.items()}
    r.env[r.flags : r.flags + r.event_count] = 1.0
    for trial in range(40):
        for state, value in start.items():
            count, spread = model.counts.get(state), 10.0 ** (trial % 4 - 2) * (trial > 0)
            moved = value + spread * (1 + abs(value)) * rng.normal(size=value.shape)
            program.view(r, state)[:] = moved if count is None else rng.integers(count or 9)
        values = unpack(model, t := trial * rng.uniform(), r.x, r.env)
        try:
            for computation in model.order:
                compute(model, computation, values)
        except DiagramError:
            raise
        except Exception:  # outside the method's domain
            continue
        r.observe(t, r.x, out, r.env)
        for signal, span in model.layout(signals).items():
            plain = np.ravel(values[signal])
            scale = abs(plain[np.isfinite(plain)]).max(initial=1e-4)
            if not np.allclose(out[span], plain, rtol=1e-7, atol=1e-7 * scale, equal_nan=True):
                raise DiagramError(
                    f"{shown(signal)}: machine code gives {out[span]}, but NumPy gives {plain}. "
                    "The method may test the type of an argument, or catch exceptions."
                )


def _own(name: str, values: dict[str, Array]) -> dict[str, Array]:
    prefix = f"{name}."
    return {k.removeprefix(prefix): v for k, v in values.items() if k.startswith(prefix)}
