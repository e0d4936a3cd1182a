"""A model as functions in machine code."""

from __future__ import annotations

import ctypes
from collections.abc import Callable
from functools import cached_property

import numpy as np

from ..compile.differentiate import directional
from ..compile.graph import Node
from ..compile.lower import Memory, lower
from ..compile.machine import Code, compile_ir
from ..compile.trace import Trace
from ..describe.ports import Array
from ..schedule.model import Model
from ..schedule.probe import Probes
from .plain import OnFault, compute
from .state import Function

_POINTER, _INT = ctypes.c_void_p, ctypes.c_int64
_ENTRY = ctypes.CFUNCTYPE(_INT, ctypes.c_double, _POINTER, _POINTER, _POINTER)
_CALLBACK = ctypes.CFUNCTYPE(_INT, _INT, ctypes.POINTER(ctypes.c_double))


class NativeSystem:
    """Functions are compiled on first use, and kept."""

    def __init__(self, model: Model, probes: Probes) -> None:
        self.model, self.trace = model, Trace(model, probes)
        self._held = model.size(model.held)
        self._memory, self._env = self._lay_out()
        self._code: dict[tuple[str, ...], tuple[Code, int, Function]] = {}

    def _lay_out(self) -> tuple[Memory, Array]:
        graph, start = self.trace.graph, self._held + 1
        memory = Memory(self._held, start, start + len(graph.constants))
        return memory, np.concatenate([np.zeros(start), graph.constants, *graph.tables])

    def environment(self, on_fault: OnFault) -> tuple[Array, object]:
        """A run's own `env`, and whatever must live as long as that."""
        env = self._env.copy()
        if not self.trace.callbacks:
            return env, None
        callback = _CALLBACK(lambda number, buffer: self._call_back(number, buffer, on_fault))
        env.view(np.uint64)[self._memory.callback] = ctypes.cast(callback, _POINTER).value
        return env, callback

    def function(self, signals: list[str], on_fault: OnFault) -> tuple[Function, int | None]:
        if (key := tuple(signals)) not in self._code:
            self._code[key] = _compile(self.trace.nodes(signals), self._memory)
        return self._code[key][2], self._code[key][1]

    def _call_back(self, number: int, buffer: Array, on_fault: OnFault) -> int:
        model, computation = self.model, self.trace.callbacks[number]
        # An exception must not reach ctypes, which would print it and go on.
        try:
            values, start = {}, model.size(computation.writes)
            for signal in (*computation.when, *computation.sources):
                end = start + model.size([signal])
                values[signal], start = model.unpack(signal, np.array(buffer[start:end])), end
            compute(model, computation, values)
            results = np.concatenate([np.ravel(values[s]) for s in computation.writes], dtype=float)
            ctypes.memmove(buffer, results.ctypes.data, results.nbytes)
        except BaseException as error:
            on_fault(computation, error)
            return 1
        return 0

    @cached_property
    def jacobian(self) -> Callable[[float, Array, Array], Array] | None:
        """The exact Jacobian of the flow at (t, x, env), unless a part of it runs in Python."""
        rates, size = list(self.model.derivatives.values()), self.model.size(self.model.derivatives)
        if not set(self.trace.callbacks).isdisjoint(self.model.plan(rates)):
            return None
        roots = directional(self.trace.graph, self.trace.nodes(rates), size)
        memory, template = self._lay_out()  # differentiating has added constants
        code, address, _ = _compile(roots, memory)

        def jacobian(t: float, x: Array, env: Array, code: Code = code) -> Array:
            own, point, columns = template.copy(), np.zeros(2 * size), np.empty((size, size))
            own[: self._held], point[:size] = env[: self._held], x
            entry, addresses = _ENTRY(address), [a.ctypes.data for a in (point, columns, own)]
            for k in range(size):
                point[size + k] = 1.0
                entry(t, addresses[0], addresses[1] + 8 * size * k, addresses[2])
                point[size + k] = 0.0
            return columns.T

        return jacobian


def _compile(roots: list[Node], memory: Memory) -> tuple[Code, int, Function]:
    code = compile_ir(lower(roots, memory))
    entry = _ENTRY(address := code.address("entry"))

    def function(t: float, x: Array, out: Array, env: Array) -> int:
        return int(entry(t, x.ctypes.data, out.ctypes.data, env.ctypes.data))

    return code, address, function
