"""Switched DREM adaptive observer on Chua's circuit (Liu et al., ideal case).
Monolithic SciPy baseline: one 105-state right-hand side, with solve_ivp restarted at each switch.
"""

from collections.abc import Callable

import numpy as np
from scipy.integrate import solve_ivp

from .chua import GAMMA, K_FILTERS, K_OBSERVER, P0, THETA, W0, X0, A, C, Result

METHOD = "DOP853"
RTOL = 1e-7
F = A - K_FILTERS[:, :, None] * C
BANK0 = np.tile(W0.ravel(), 5)
# Columns of [z, N] that form the three Cramer matrices for Delta, Z_1 and Z_2.
CRAMER = np.array([[1, 2, 3, 4, 5], [0, 2, 3, 4, 5], [1, 0, 3, 4, 5]])
# For each mode, its exits as (level of y, crossing direction, next mode).
EXITS = [[(1.0, -1, 1)], [(1.0, 1, 0), (-1.0, -1, 2)], [(-1.0, 1, 1)]]


def rhs(t: float, s: np.ndarray, mode: int) -> np.ndarray:
    """State layout: x (3), x_hat (3), theta_hat (3x2), excitation (3), filters (5x3x6)."""
    x, x_hat, bank = s[:3], s[3:6], s[15:].reshape(5, 3, 6)
    active = slice(6 + 2 * mode, 8 + 2 * mode)
    y, theta_hat = s[0], s[active]
    psi = np.array([-P0 * y, -P0])  # the only nonzero row of Psi

    rows = bank[:, 0].copy()
    rows[:, 0] = y - rows[:, 0]
    dets = np.linalg.det(rows.T[CRAMER])
    delta = dets[0]

    d_bank = F @ bank
    d_bank[:, :, 0] += K_FILTERS * y
    d_bank[:, 0, 1:3] += psi

    ds = np.zeros(105)
    ds[:3] = A @ x
    ds[0] += psi @ THETA[mode]
    ds[3:6] = A @ x_hat + K_OBSERVER * (y - x_hat[0])
    ds[3] += psi @ theta_hat
    ds[active] = GAMMA * delta * (dets[1:] - delta * theta_hat)
    ds[12 + mode] = delta * delta
    ds[15:] = d_bank.ravel()
    return ds


def crossing(level: float, direction: int) -> Callable[[float, np.ndarray, int], float]:
    def guard(t: float, s: np.ndarray, mode: int) -> float:
        return s[0] - level

    guard.terminal, guard.direction = True, direction
    return guard


def build(t_end: float, rtol: float) -> Callable[[], Result]:
    guards = [[crossing(level, direction) for level, direction, _ in exits] for exits in EXITS]
    options = {"method": METHOD, "rtol": rtol, "atol": rtol / 100}

    def run() -> Result:
        t, s, mode, switches = 0.0, np.concatenate([X0, np.zeros(12), BANK0]), 0, 0
        while t < t_end:
            sol = solve_ivp(rhs, (t, t_end), s, args=(mode,), events=guards[mode], **options)
            if not sol.success:
                raise RuntimeError(sol.message)
            t, s = sol.t[-1], sol.y[:, -1].copy()
            if sol.status == 1:
                fired = next(i for i, times in enumerate(sol.t_events) if times.size)
                mode, switches = EXITS[mode][fired][2], switches + 1
                s[15:] = BANK0
        return switches, s[12:15], s[6:12].reshape(3, 2)

    return run
