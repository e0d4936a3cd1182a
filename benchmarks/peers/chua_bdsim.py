"""Switched DREM adaptive observer on Chua's circuit (Liu et al., ideal case).
bdsim baseline: a block diagram whose switching block locates each zero crossing
and resets the five filters.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from bdsim import BDSim
from bdsim.block import ContinuousBlock, FunctionBlock
from bdsim.crossing import CrossingMixin

from .chua import GAMMA, K_FILTERS, K_OBSERVER, P0, THETA, W0, X0, A, C, Result

METHOD = "DOP853"
RTOL = 1e-7
# Columns of [z, N] that form the three Cramer matrices for Delta, Z_1 and Z_2.
CRAMER = np.array([[1, 2, 3, 4, 5], [0, 2, 3, 4, 5], [1, 0, 3, 4, 5]])
# For each mode, the interval of y on which it is active.
REGIONS = [(1.0, np.inf), (-1.0, 1.0), (-np.inf, -1.0)]


class Plant(ContinuousBlock):
    """mode -> y"""

    nin, nout = 1, 1

    def output(self, t: float, u: list[Any], x: np.ndarray) -> list[Any]:
        return [x[0]]

    def deriv(self, t: float, u: list[Any], x: np.ndarray) -> np.ndarray:
        slope, offset = THETA[u[0]]
        dx = A @ x
        dx[0] -= P0 * (slope * x[0] + offset)
        return dx


class Filter(ContinuousBlock):
    """y -> C [x_u, Upsilon, Phi]"""

    nin, nout = 1, 1

    def __init__(self, gain: np.ndarray, **blockargs: Any) -> None:
        super().__init__(x0=W0.ravel(), **blockargs)
        self.gain, self.f = gain, A - np.outer(gain, C)

    def output(self, t: float, u: list[Any], x: np.ndarray) -> list[Any]:
        return [x[:6]]

    def deriv(self, t: float, u: list[Any], x: np.ndarray) -> np.ndarray:
        dw = self.f @ x.reshape(3, 6)
        dw[:, 0] += self.gain * u[0]
        dw[0, 1] -= P0 * u[0]
        dw[0, 2] -= P0
        return dw.ravel()


class Switch(CrossingMixin, FunctionBlock):
    """y -> mode

    The solver stops for only one of several simultaneous crossings, so this block resets the
    filters itself instead of giving each filter a detector of its own.
    """

    nin, nout = 1, 1

    def __init__(self, filters: list[Filter], **blockargs: Any) -> None:
        super().__init__(**blockargs)
        self.filters = filters
        self.reset()

    def reset(self) -> None:
        self.mode, self.count = 0, 0

    def start(self, simstate: Any) -> None:
        self.declare_crossing(simstate, self.margin, -1, "exit")

    def margin(self, x: np.ndarray, u: list[Any], at_start: bool) -> float:
        low, high = REGIONS[self.mode]
        return min(u[0] - low, high - u[0])

    def crossing_event(
        self, tag: str, t: float, y: np.ndarray, state_map: dict[Any, Any], simstate: Any
    ) -> None:
        self.mode = 1 if self.mode != 1 else (0 if self.inport_values[0] > 0 else 2)
        self.count += 1
        for block in self.filters:
            state_map[block][:] = block.x0

    def output(self, t: float, u: list[Any], x: np.ndarray) -> list[Any]:
        return [self.mode]


class Estimator(ContinuousBlock):
    """Gated integrators: mode, [Delta, Z] -> theta_hat; x = [theta_hat (3x2), excitation]"""

    nin, nout = 2, 1

    def output(self, t: float, u: list[Any], x: np.ndarray) -> list[Any]:
        return [x[:6].reshape(3, 2)]

    def deriv(self, t: float, u: list[Any], x: np.ndarray) -> np.ndarray:
        mode, dets = u
        delta, active = dets[0], slice(2 * mode, 2 * mode + 2)
        dx = np.zeros(9)
        dx[active] = GAMMA * delta * (dets[1:] - delta * x[active])
        dx[6 + mode] = delta * delta
        return dx


class Observer(ContinuousBlock):
    """y, mode, theta_hat -> x_hat"""

    nin, nout = 3, 1

    def output(self, t: float, u: list[Any], x: np.ndarray) -> list[Any]:
        return [x]

    def deriv(self, t: float, u: list[Any], x: np.ndarray) -> np.ndarray:
        y, mode, theta_hat = u
        dx = A @ x + K_OBSERVER * (y - x[0])
        dx[0] -= P0 * (theta_hat[mode, 0] * y + theta_hat[mode, 1])
        return dx


class Stacker(FunctionBlock):
    """y, five filter outputs -> [z, N] (5x6)"""

    nin, nout = 6, 1

    def output(self, t: float, u: list[Any], x: np.ndarray) -> list[Any]:
        rows = np.array(u[1:])
        rows[:, 0] = u[0] - rows[:, 0]
        return [rows]


def build(t_end: float, rtol: float) -> Callable[[], Result]:
    sim = BDSim(sysargs=False, toolboxes=False, graphics=False, progress=False, quiet=True)
    bd = sim.blockdiagram()
    plant = Plant(x0=X0, bd=bd)
    filters = [Filter(gain, bd=bd) for gain in K_FILTERS]
    switch = Switch(filters, bd=bd)
    stacker = Stacker(bd=bd)
    mixer = bd.FUNCTION(lambda rows: np.linalg.det(rows.T[CRAMER]))
    estimator = Estimator(x0=np.zeros(9), bd=bd)
    observer = Observer(x0=np.zeros(3), bd=bd)

    bd.connect(plant, switch, stacker[0], observer[0], *filters)
    bd.connect(switch, plant, estimator[0], observer[1])
    for port, block in enumerate(filters, start=1):
        bd.connect(block, stacker[port])
    bd.connect(stacker, mixer)
    bd.connect(mixer, estimator[1])
    bd.connect(estimator, observer[2])
    bd.connect(observer, bd.NULL())
    bd.compile(verbose=False)
    options = {"rtol": rtol, "atol": rtol / 100, "max_step": np.inf}

    def run() -> Result:
        out = sim.run(bd, t_end, solver=METHOD, solver_args=options, check=False)
        x = bd.state_map(out.x[-1])[estimator]
        return switch.count, x[6:], x[:6].reshape(3, 2)

    return run
