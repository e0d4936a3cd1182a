"""Switching logic: what gives the mode, its indicators and the switch event."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ..framework import (
    Array,
    Block,
    Event,
    Input,
    Mode,
    Real,
    State,
    changes,
    clip,
    crossing,
    initial,
    on,
    output,
    take,
    where,
)
from ..framework.describe.basic import Schedule, require


def indicators_of(mode: Array, count: int) -> Array:
    return where(np.arange(count) == mode, 1.0, 0.0)


class RegionSwitch(Block):
    """mode = modes[k] while thresholds[k - 1] <= u < thresholds[k].

    By default region k is mode k. With `hysteresis`, u must pass a threshold by half that width.
    After a switch the mode stays for at least `dwell`.
    """

    thresholds: Array
    modes: Array = None
    hysteresis: float = 0.0
    dwell: float = 0.0

    u = Input(Real())
    mode = State(Mode("count"))
    region = State(Real())
    until = State(Real())
    switch = changes(mode)

    def __post_init__(self) -> None:
        rising = self.thresholds.ndim <= 1 and np.all(np.diff(self._edges) > 0)
        require(self, rising, "thresholds", "Give a list that increases; `modes` can reorder.")
        fits = self._modes.shape == (self.thresholds.size + 1,)
        valid = fits and np.isin(self._modes, range(self.count))
        require(self, valid, "modes", "Give a whole number from 0 for each region.")
        for name in ("hysteresis", "dwell"):
            require(self, getattr(self, name) >= 0, name, "It cannot be negative.")

    @cached_property
    def _edges(self) -> Array:
        return np.atleast_1d(self.thresholds)

    @cached_property
    def _modes(self) -> Array:
        return np.arange(len(self._edges) + 1.0) if self.modes is None else self.modes

    @property
    def count(self) -> int:
        return int(self._modes.max()) + 1

    def _below(self, u: Array, shift: float) -> Array:
        return np.sum(where(u - (self._edges + shift) >= 0, 1.0, 0.0))

    @output(Real("count"))
    def indicators(self, mode: Array) -> Array:
        return indicators_of(mode, self.count)

    @initial(region)
    def first_region(self, u: Array) -> Array:
        return self._below(u, 0.0)

    @initial(mode)
    def first_mode(self, region: Array) -> Array:
        return take(self._modes, region)

    @crossing("rising")
    def rises(self, u: Array, region: Array) -> Array:
        edge = take(self._edges, region) + self.hysteresis / 2
        return where(region < len(self._edges), u - edge, -1.0)

    @crossing("falling")
    def falls(self, u: Array, region: Array) -> Array:
        return where(region > 0, u - (take(self._edges, region - 1) - self.hysteresis / 2), 1.0)

    @crossing("rising")
    def free(self, t: Array, until: Array) -> Array:
        return t - until if self.dwell else 1.0

    def _unread(self, method: str) -> tuple[str, ...]:
        return ("t",) if method == "free" and not self.dwell else ()

    @on(rises, falls, free, sets=(region, mode, until))
    def move(self, u: Array, t: Array, region: Array, mode: Array, until: Array) -> Array:
        half = self.hysteresis / 2
        wanted = clip(region, self._below(u, half), self._below(u, -half))
        region = where(t >= until, wanted, region)
        new = take(self._modes, region)
        return region, new, where(new == mode, until, t + self.dwell)


class TimedSwitch(Schedule):
    """mode = modes[k] from times[k] on, and again after each `period` if there is one.

    Before the first time the mode is modes[0]. `count` is needed only if the last modes never occur.
    """

    switch = changes("mode")

    @output(Real("_count"))
    def indicators(self, mode: Array) -> Array:
        return indicators_of(mode, self._count)


class ModeDecoder(Block):
    """indicators[i] = 1 while mode = i. `reset` fires at each switch, and at each `restart`."""

    count: int

    mode = Input(Mode("count"))
    restart = Input(Event(), optional=True)
    restarts = State(Real())
    reset = changes("epoch")

    @output(Real("count"))
    def indicators(self, mode: Array) -> Array:
        return indicators_of(mode, self.count)

    @output(Real())
    def epoch(self, mode: Array, restarts: Array) -> Array:
        return mode + self.count * restarts

    @on(restart, sets=restarts)
    def count_restart(self, restarts: Array) -> Array:
        return restarts + 1
