"""Blocks whose output is held between events."""

from __future__ import annotations

import numpy as np

from ..framework import Array, Block, Input, Real, State, crossing, every, initial, on, where
from ..framework.describe.basic import require


class _Clocked(Block):
    period: float
    initial: Array = 0.0
    offset: float = 0.0

    u = Input(Real("*s"))
    y = State(Real("*s"), initial="initial")
    tick = every("period", "offset")

    def __post_init__(self) -> None:
        require(self, self.period > 0, "period", "Make it positive.")


class SampleHold(_Clocked):
    """y = u at the last tick, offset + k period. If u jumps at that instant, its value before."""

    @on("tick", sets="y")
    def sample(self, u: Array) -> Array:
        return u


class UnitDelay(_Clocked):
    """y[k] = u[k - 1], and y[0] = initial. u[k] is the value after all events of tick k."""

    stored = State(Real("*s"), initial="initial")
    ticked = State(Real(), initial=-1.0)
    parity = State(Real(), initial=1.0)

    @on("tick", sets=("y", ticked))
    def shift(self, stored: Array, t: Array) -> tuple[Array, Array]:
        return stored, t

    @crossing("either")
    def stale(self, u: Array, stored: Array, t: Array, ticked: Array, parity: Array) -> Array:
        # The parity lets this fire in each round of the tick's instant in which u has moved on.
        return where((t == ticked) & np.any(u != stored), -parity, parity)

    @on(stale, sets=(stored, parity))
    def store(self, u: Array, parity: Array) -> tuple[Array, Array]:
        return u, -parity


class Quantiser(Block):
    """y = the multiple of `step` nearest to u. Each change is a located event."""

    step: Array

    u = Input(Real("*s"))
    y = State(Real("*s"))

    def __post_init__(self) -> None:
        require(self, self.step > 0, "step", "Make it positive.")

    @initial(y)
    def first(self, u: Array) -> Array:
        return np.floor(u / self.step + 0.5) * self.step

    @crossing("rising")
    def up(self, u: Array, y: Array) -> Array:
        return u / self.step + 0.5 - (np.rint(y / self.step) + 1)

    @crossing("falling")
    def down(self, u: Array, y: Array) -> Array:
        return u / self.step + 0.5 - np.rint(y / self.step)

    @on(up, down, sets=y)
    def move(self, u: Array) -> Array:
        return np.floor(u / self.step + 0.5) * self.step
