"""Switched DREM adaptive observer on Chua's circuit (Liu et al., ideal case).
PathSim baseline: a block diagram whose switching block locates each zero crossing
and resets the five filters.
"""

from collections.abc import Callable

import numpy as np
from pathsim import Connection, Simulation, solvers
from pathsim.blocks import ODE
from pathsim.blocks._block import Block
from pathsim.events import ZeroCrossingDown

from .chua import GAMMA, K_FILTERS, K_OBSERVER, P0, THETA, W0, X0, A, C, Result

METHOD = "RKDP87"
RTOL = 2e-7
# Columns of [z, N] that form the three Cramer matrices for Delta, Z_1 and Z_2.
CRAMER = np.array([[1, 2, 3, 4, 5], [0, 2, 3, 4, 5], [1, 0, 3, 4, 5]])
# For each mode, the interval of y on which it is active.
REGIONS = [(1.0, np.inf), (-1.0, 1.0), (-np.inf, -1.0)]


def plant_rhs(x: np.ndarray, u: np.ndarray, t: float) -> np.ndarray:
    """u = [mode]"""
    slope, offset = THETA[int(u[0])]
    dx = A @ x
    dx[0] -= P0 * (slope * x[0] + offset)
    return dx


def make_filter(gain: np.ndarray) -> ODE:
    """u = [y]; the first six outputs are C [x_u, Upsilon, Phi]."""
    f = A - np.outer(gain, C)

    def rhs(x: np.ndarray, u: np.ndarray, t: float) -> np.ndarray:
        dw = f @ x.reshape(3, 6)
        dw[:, 0] += gain * u[0]
        dw[0, 1] -= P0 * u[0]
        dw[0, 2] -= P0
        return dw.ravel()

    return ODE(rhs, W0.ravel())


def estimator_rhs(x: np.ndarray, u: np.ndarray, t: float) -> np.ndarray:
    """Gated integrators: u = [mode, Delta, Z_1, Z_2], x = [theta_hat (3x2), excitation]"""
    mode, delta = int(u[0]), u[1]
    active = slice(2 * mode, 2 * mode + 2)
    dx = np.zeros(9)
    dx[active] = GAMMA * delta * (u[2:] - delta * x[active])
    dx[6 + mode] = delta * delta
    return dx


def observer_rhs(x: np.ndarray, u: np.ndarray, t: float) -> np.ndarray:
    """u = [y, mode, theta_hat (3x2)]"""
    y, slope = u[0], 2 + 2 * int(u[1])
    dx = A @ x + K_OBSERVER * (y - x[0])
    dx[0] -= P0 * (u[slope] * y + u[slope + 1])
    return dx


class Switch(Block):
    """y -> mode; resets the filters whenever the mode changes."""

    def __init__(self, filters: list[ODE], tolerance: float) -> None:
        super().__init__()
        self.filters = filters
        self.events = [ZeroCrossingDown(self.margin, self.jump, tolerance)]

    def __len__(self) -> int:
        return 0  # no direct feedthrough

    def update(self, t: float) -> None:
        """The output changes only in jump()."""

    def margin(self, t: float) -> float:
        low, high = REGIONS[int(self.outputs[0])]
        return min(self.inputs[0] - low, high - self.inputs[0])

    def jump(self, t: float) -> None:
        self.outputs[0] = 1 if self.outputs[0] != 1 else (0 if self.inputs[0] > 0 else 2)
        for block in self.filters:
            block.state = W0.flatten()


class Stacker(Block):
    """y, five filter outputs -> [z, N] (5x6, flattened)"""

    def update(self, t: float) -> None:
        u = self.inputs.to_array()
        u[1::6] = u[0] - u[1::6]
        self.outputs.update_from_array(u[1:])


class Mixer(Block):
    """[z, N] -> [Delta, Z_1, Z_2]"""

    def update(self, t: float) -> None:
        rows = self.inputs.to_array().reshape(5, 6)
        self.outputs.update_from_array(np.linalg.det(rows.T[CRAMER]))


def build(t_end: float, rtol: float) -> Callable[[], Result]:
    plant = ODE(plant_rhs, X0)
    filters = [make_filter(gain) for gain in K_FILTERS]
    switch = Switch(filters, tolerance=rtol)
    stacker, mixer = Stacker(), Mixer()
    estimator = ODE(estimator_rhs, np.zeros(9))
    observer = ODE(observer_rhs, np.zeros(3))

    connections = [
        Connection(plant[0], switch, stacker[0], observer[0], *filters),
        Connection(switch, plant, estimator[0], observer[1]),
        *(Connection(f[:6], stacker[1 + 6 * j : 7 + 6 * j]) for j, f in enumerate(filters)),
        Connection(stacker[:30], mixer[:30]),
        Connection(mixer[:3], estimator[1:4]),
        Connection(estimator[:6], observer[2:8]),
    ]
    sim = Simulation(
        [plant, switch, *filters, stacker, mixer, estimator, observer],
        connections,
        Solver=getattr(solvers, METHOD),
        tolerance_lte_rel=rtol,
        tolerance_lte_abs=rtol / 100,
        log=False,
    )

    def run() -> Result:
        sim.run(t_end, reset=True)
        return len(switch.events[0]), estimator.state[6:], estimator.state[:6].reshape(3, 2)

    return run
