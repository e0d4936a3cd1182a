"""The memory estimator: least squares over all visits to a mode, each from an unknown state.

Every regularisation is relative to a diagonal element, so no result depends on units.
"""

from __future__ import annotations

import math

import numpy as np

from ..framework import (
    Array,
    Block,
    DiagramError,
    Event,
    Input,
    Mode,
    Real,
    State,
    derivative,
    initial,
    maximum,
    on,
    output,
    take,
    where,
)
from ..framework.describe.basic import require
from .switching import indicators_of

NEGLIGIBLE = 1e-11  # a pivot this small, beside its diagonal element, is rounding error
_TINY = 1e-280


def _inverse(pivot: Array, diagonal: Array, least: float) -> Array:
    """1 / pivot, fading smoothly to 0 below `least` of the diagonal element."""
    size = abs(diagonal) + _TINY
    ratio = pivot / size
    return ratio / (ratio * ratio + least * least) / size


def _eliminate(matrix: Array, keep: int, diagonal: Array) -> Array:
    """The Schur complement of a symmetric matrix on its first `keep` rows."""
    for k in reversed(range(keep, len(matrix))):
        column = matrix[:k, k]
        matrix = matrix[:k, :k] - np.outer(
            column * _inverse(matrix[k, k], diagonal[k], NEGLIGIBLE), column
        )
    return matrix


class Gramian(Block):
    """G' = r^T r - forgetting G, and G = 0 at a reset.

    r is one row of `size` elements, or several. The state is G's upper triangle.
    """

    size: int
    forgetting: float = 0.0

    r = Input(Real(...))
    reset = Input(Event(), optional=True)
    upper = State(lambda self: Real(math.comb(self.size + 1, 2)))

    def __post_init__(self) -> None:
        require(self, self.size >= 1, "size", "Give the number of columns of r.")
        require(self, self.forgetting >= 0, "forgetting", "It is a rate in 1/s: 0 or more.")

    @derivative(upper)
    def rate(self, r: Array, upper: Array) -> Array:
        if np.shape(r)[-1:] != (self.size,):
            raise DiagramError(f"r has shape {np.shape(r)}. Give it {self.size} columns.")
        rows = np.reshape(r, (-1, self.size))
        return (rows.T @ rows)[np.triu_indices(self.size)] - self.forgetting * upper

    @on(reset, sets=upper)
    def restart(self, upper: Array) -> Array:
        return np.zeros(upper.shape)

    @output(Real("size", "size"))
    def G(self, upper: Array) -> Array:
        index = np.zeros((self.size, self.size), int)
        index[np.triu_indices(self.size)] = np.arange(len(upper))
        return upper[np.maximum(index, index.T)]


class InformationMemory(Block):
    """T = I[mode] + G_aa - G_ab G_bb^-1 G_ba, and at a reset I = T for the mode that ends.

    a is the first `keep` rows of G, and b the rest, which belong to the unknown start state.
    `energy` sums the diagonal of G_aa in the same way. I of the active mode fades by `forgetting`.
    """

    keep: int
    count: int
    forgetting: float = 0.0

    G = Input(Real("size", "size"))
    mode = Input(Mode("count"))
    reset = Input(Event(), optional=True)
    stored = State(lambda self: Real(self.count, self.keep + 1, self.keep))  # I, then the energy
    active = State(Mode("count"))  # `mode` has moved on when the reset comes
    since = State(Real())

    def _unread(self, method: str) -> tuple[str, ...]:
        return ("t",) if method == "current" and not self.forgetting else ()

    @initial(active)
    def first(self, mode: Array) -> Array:
        return mode

    @output(lambda self: Real(self.keep + 1, self.keep))
    def current(self, G: Array, stored: Array, active: Array, t: Array, since: Array) -> Array:
        fading = np.exp(-self.forgetting * (t - since)) if self.forgetting else 1.0
        gained = np.vstack([_eliminate(G, self.keep, np.diagonal(G)), np.diagonal(G)[: self.keep]])
        return fading * take(stored, active) + gained

    @output(Real("keep", "keep"))
    def T(self, current: Array) -> Array:
        return current[:-1]

    @output(Real("keep"))
    def energy(self, current: Array) -> Array:
        return current[-1]

    @output(lambda self: Real(self.count, self.keep + 1, self.keep))
    def gathered(self, current: Array, stored: Array, active: Array) -> Array:
        """For each mode, T and under it the energy."""
        return where(indicators_of(active, self.count).reshape(-1, 1, 1), current, stored)

    @on(reset, sets=(stored, active, since))
    def store(self, gathered: Array, mode: Array, t: Array) -> tuple[Array, Array, Array]:
        return gathered, mode, t


class MemoryLaw(Block):
    """change[i] = rate (T_tt + e diag(energy_t))^-1 (T_tz - T_tt theta_hat[i]).

    Row 0 of T belongs to z and the others, t, to theta. A direction that has less than the share
    `e` of its energy as information moves more slowly. `speed` bounds the error's decay rate from
    below.
    """

    rate: float
    e: float = 1e-7

    T = Input(Real("k", "k"))
    energy = Input(Real("k"))
    theta_hat = Input(Real("modes", "m"))

    def __post_init__(self) -> None:
        require(self, self.rate >= 0, "rate", "It is in 1/s, and cannot be negative.")
        require(self, self.e > 0, "e", "Make it positive.")

    @output(Real("m", "m"))
    def P(self, T: Array, energy: Array) -> Array:
        """(T_tt + e diag(energy_t))^-1, by sweeping each pivot in turn."""
        floor = self.e * abs(energy[1:]) + _TINY
        P = T[1:, 1:] + np.diag(floor)
        for k in range(len(P)):
            inverse, column = 1 / maximum(P[k, k], floor[k] / 2), P[:, k].copy()
            P = P - np.outer(column * inverse, column)
            P[k, :] = P[:, k] = column * inverse
            P[k, k] = -inverse
        return -P

    @output(Real("modes", "m"))
    def change(self, P: Array, T: Array, theta_hat: Array) -> Array:
        return self.rate * ((T[0, 1:] - theta_hat @ T[1:, 1:]) @ P)

    @output(Real())
    def speed(self, P: Array, energy: Array) -> Array:
        held_back = np.sum(np.diagonal(P) * (self.e * abs(energy[1:]) + _TINY))
        return self.rate * maximum(1 - held_back, 0.0)


class Evidence(Block):
    """evidence[i] = [time active, longest stay, progress, misfit, information..., share...].

    This is what a diagnosis of mode i rests on. progress' = gate speed. For each of m parameters,
    information = 1 / (T_tt^-1)[k, k] is what it alone explains, and share is that part of its
    energy. The misfit is the part of z's energy that none explains, or 0 if T has no row for z.
    """

    count: int
    m: int

    gate = Input(Real("count"))
    reset = Input(Event(), optional=True)
    speed = Input(Real(...))
    gathered = Input(Real("count", "rows", "k"))
    progress = State(Real("count"))
    current = State(Real("count"))  # `gate` has moved on when the reset comes
    since = State(Real())
    before = State(Real(2, "count"))

    @derivative(progress)
    def rate(self, gate: Array, speed: Array) -> Array:
        return gate * speed

    @initial(current)
    def first(self, gate: Array) -> Array:
        return gate

    @output(Real(2, "count"))
    def times(self, t: Array, since: Array, current: Array, before: Array) -> Array:
        stay = current * (t - since)
        return np.stack([before[0] + stay, maximum(before[1], stay)])

    @on(reset, sets=(current, since, before))
    def close(self, gate: Array, t: Array, times: Array) -> tuple[Array, Array, Array]:
        return gate, t, times

    @output(lambda self: Real(self.count, 4 + 2 * self.m))
    def evidence(self, times: Array, progress: Array, gathered: Array) -> Array:
        return np.column_stack([*times, progress, np.stack([self._judge(g) for g in gathered])])

    def _judge(self, gathered: Array) -> Array:
        T, energy = gathered[:-1], gathered[-1]
        own = np.arange(len(T) - self.m, len(T))
        orders = [np.arange(len(T)), *(np.roll(own, -k) for k in range(self.m))]
        left = [maximum(_eliminate(T[np.ix_(o, o)], 1, energy[o])[0, 0], 0.0) for o in orders]
        share = np.stack(left) / (abs(energy[[0, *own]]) + _TINY)
        return np.hstack([share[0] if len(T) > self.m else 0.0, *left[1:], share[1:]])
