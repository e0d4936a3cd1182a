"""Estimators and extensions for a regression y = phi^T theta, and Zhang's law for an observer."""

from __future__ import annotations

import numpy as np

from ..framework import Array, Block, Input, Real, State, derivative, initial, output
from ..framework.describe.basic import require
from .algebra import check_limits
from .drem import project


class _Regression(Block):
    y = Input(Real())
    phi = Input(Real("m"))


class GradientEstimator(_Regression):
    """theta_hat' = gamma phi (y - phi^T theta_hat) - leakage theta_hat.

    gamma is a number, a diagonal or a matrix. `lower` and `upper` project onto a box.
    """

    gamma: Array = 1.0
    theta0: Array = 0.0
    leakage: float = 0.0
    lower: Array = None
    upper: Array = None

    theta_hat = State(Real("m"), initial="theta0")

    def __post_init__(self) -> None:
        _check_gain(self, "gamma")
        require(self, self.leakage >= 0, "leakage", "It cannot be negative.")
        check_limits(self, self.lower, self.upper)
        boxed = self.lower is not None or self.upper is not None
        require(self, not boxed or self.gamma.ndim < 2, "gamma", "With a box, give its diagonal.")

    @derivative(theta_hat)
    def rate(self, theta_hat: Array, y: Array, phi: Array) -> Array:
        change = _matrix(self.gamma, len(phi)) @ phi * (y - phi @ theta_hat)
        return project(change - self.leakage * theta_hat, theta_hat, self.lower, self.upper)


class LeastSquares(_Regression):
    """theta_hat' = P phi (y - phi^T theta_hat), P' = forgetting P - P phi phi^T P.

    P0 is a number, a diagonal or a matrix. With forgetting, P grows while phi does not excite.
    """

    P0: Array = 1.0
    forgetting: float = 0.0
    theta0: Array = 0.0

    theta_hat = State(Real("m"), initial="theta0")
    P = State(Real("m", "m"))

    def __post_init__(self) -> None:
        _check_gain(self, "P0")
        require(self, self.forgetting >= 0, "forgetting", "It is a rate in 1/s: 0 or more.")

    @initial(P)
    def first(self, P: Array) -> Array:
        return _matrix(self.P0, len(P))

    @derivative(theta_hat)
    def rate(self, theta_hat: Array, P: Array, y: Array, phi: Array) -> Array:
        return P @ phi * (y - phi @ theta_hat)

    @derivative(P)
    def riccati(self, P: Array, phi: Array) -> Array:
        return self.forgetting * P - np.outer(P @ phi, P @ phi)


class KreisselmeierExtension(_Regression):
    """nu' = -a nu + phi phi^T and z' = -a z + phi y, so that z = nu theta, ready for a DremMixer."""

    a: float = 1.0

    nu = State(Real("m", "m"))
    z = State(Real("m"))

    def __post_init__(self) -> None:
        require(self, self.a >= 0, "a", "It is a rate in 1/s: 0 or more.")

    @derivative(nu)
    def nu_rate(self, nu: Array, phi: Array) -> Array:
        return np.outer(phi, phi) - self.a * nu

    @derivative(z)
    def z_rate(self, z: Array, phi: Array, y: Array) -> Array:
        return phi * y - self.a * z


class FilterBankExtension(_Regression):
    """nu[j]' = a[j] (phi - nu[j]) and z[j]' = a[j] (y - z[j]), so that z = nu theta.

    A DremMixer needs one rate a[j] for each parameter.
    """

    a: Array

    nu = State(lambda self: Real(len(self.a), "m"))
    z = State(lambda self: Real(len(self.a)))

    def __post_init__(self) -> None:
        valid = self.a.ndim == 1 and len(set(self.a)) == len(self.a) and self.a > 0
        require(self, valid, "a", "Give a list of distinct positive rates.")

    @derivative(nu)
    def nu_rate(self, nu: Array, phi: Array) -> Array:
        return self.a[:, None] * (phi - nu)

    @derivative(z)
    def z_rate(self, z: Array, y: Array) -> Array:
        return self.a * (y - z)


class ZhangLaw(Block):
    """theta' = gamma (C U)^T weight error, and w = U theta' for the state observer (Zhang 2002).

    One estimate serves all `count` modes. The weight is `gate`, if `normalised` over the recent
    mean of |C U|^2, which makes gamma a rate. `left` maps theta's first error to the present one,
    and shrinks at the rate `speed`.
    """

    C: Array
    count: int = 1
    gamma: Array = 1.0
    theta0: Array = 0.0
    normalised: bool = False

    U = Input(lambda self: Real(self.C.size, "m"))
    error = Input(Real())
    gate = Input(Real())
    theta = State(Real("m"), initial="theta0")
    level = State(Real())
    left = State(Real("m", "m"))

    def __post_init__(self) -> None:
        _check_gain(self, "gamma")

    @output(Real("m"))
    def phi(self, U: Array) -> Array:
        return self.C.ravel() @ U

    @output(Real("m"))
    def gain(self, phi: Array, level: Array, gate: Array) -> Array:
        weight = gate / (abs(level) + phi @ phi + 1e-290) if self.normalised else gate
        return _matrix(self.gamma, len(phi)) @ phi * weight

    @derivative(theta)
    def rate(self, gain: Array, error: Array) -> Array:
        return gain * error

    @derivative(level)
    def averaging(self, level: Array, phi: Array) -> Array:
        return self.normalised * self.gamma.max() * (phi @ phi - level)

    @initial(left)
    def first(self, left: Array) -> Array:
        return np.eye(len(left))

    @derivative(left)
    def decay(self, left: Array, gain: Array, phi: Array) -> Array:
        return -np.outer(gain, phi @ left)

    @output(lambda self: Real(self.C.size))
    def w(self, U: Array, gain: Array, error: Array) -> Array:
        return U @ (gain * error)

    @output(Real("count", "m"))
    def theta_hat(self, theta: Array) -> Array:
        return np.stack([theta] * self.count)

    @output(Real())
    def speed(self, left: Array, gain: Array, phi: Array) -> Array:
        return (gain @ left) @ (phi @ left) / (np.sum(left * left) + 1e-290)


def _matrix(gain: Array, size: int) -> Array:
    return gain if gain.ndim == 2 else np.diag(gain * np.ones(size))


def _check_gain(block: Block, name: str) -> None:
    gain = getattr(block, name)
    matrix = gain if gain.ndim >= 2 else np.diag(np.atleast_1d(gain))
    valid = matrix.ndim == 2 and matrix.shape == matrix.T.shape and np.allclose(matrix, matrix.T)
    positive = valid and np.linalg.eigvalsh(matrix).min() > 0
    require(block, positive, name, "Give positive numbers, or a positive definite matrix.")
