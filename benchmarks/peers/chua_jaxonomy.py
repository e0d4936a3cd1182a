"""Switched DREM adaptive observer on Chua's circuit (Liu et al., ideal case).
Jaxonomy baseline in float64: a block diagram compiled by JAX, in which the switching
block and each of the five filters declare their own zero crossings.
"""

import os
from collections.abc import Callable
from functools import cache

# Let XLA compile each loop into one kernel; set XLA_FLAGS="" to time its default instead.
os.environ.setdefault(
    "XLA_FLAGS", "--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=100000000"
)

import jax.numpy as jnp
import jaxonomy
import numpy as np
from jax import Array
from jaxonomy import LeafSystem
from jaxonomy.framework import LeafState
from jaxonomy.library import FeedthroughBlock
from jaxonomy.logging import set_log_level

from .chua import GAMMA, K_FILTERS, K_OBSERVER, P0, THETA, W0, X0, A, C, Result

set_log_level("WARNING")

METHOD = "dopri5"
RTOL = 5e-8


def cramer(rows: Array) -> Array:
    """[z, N] (5x6) -> [Delta, Z_1, Z_2] by cofactor expansion, sharing the common minors."""

    @cache
    def minor(r: tuple[int, ...], c: tuple[int, ...]) -> Array:
        if len(r) == 1:
            return rows[r[0], c[0]]
        terms = [minor((i,), c[:1]) * minor(r[:k] + r[k + 1 :], c[1:]) for k, i in enumerate(r)]
        return sum(terms[::2]) - sum(terms[1::2])

    return jnp.stack([minor((0, 1, 2, 3, 4), (*c, 3, 4, 5)) for c in [(1, 2), (0, 2), (1, 0)]])


class Integrating(LeafSystem):
    """A block with dx/dt = rhs(x, *inputs) and one output read(x)."""

    def __init__(
        self,
        name: str,
        inputs: int,
        x0: np.ndarray,
        rhs: Callable[..., Array],
        read: Callable[[Array], Array] = lambda x: x,
    ) -> None:
        super().__init__(name=name)
        for _ in range(inputs):
            self.declare_input_port()
        self.declare_continuous_state(
            default_value=jnp.asarray(x0), ode=lambda t, s, *u: rhs(s.continuous_state, *u)
        )
        self.declare_output_port(lambda t, s: read(s.continuous_state), requires_inputs=False)


def plant_rhs(x: Array, mode: Array) -> Array:
    slope, offset = jnp.asarray(THETA)[mode]
    return A @ x - C * P0 * (slope * x[0] + offset)


def estimator_rhs(x: Array, mode: Array, dets: Array) -> Array:
    """Gated integrators: row i of x is [theta_hat_i, excitation_i]."""
    delta, gate = dets[0], jnp.arange(3)[:, None] == mode
    d_theta = GAMMA * delta * (dets[1:] - delta * x[:, :2])
    return gate * jnp.hstack([d_theta, jnp.full((3, 1), delta**2)])


def observer_rhs(x: Array, y: Array, mode: Array, theta_hat: Array) -> Array:
    slope, offset = theta_hat[mode]
    return A @ x - C * P0 * (slope * y + offset) + K_OBSERVER * (y - x[0])


def boundary(t: Array, state: LeafState, y: Array) -> Array:
    return y * y - 1


class Filter(Integrating):
    """y -> C [x_u, Upsilon, Phi]; resets itself whenever |y| crosses 1."""

    def __init__(self, name: str, gain: np.ndarray) -> None:
        f = A - np.outer(gain, C)
        drive, bias = np.zeros((2, 3, 6))
        drive[:, 0], drive[0, 1], bias[0, 2] = gain, -P0, -P0
        super().__init__(name, 1, W0, lambda w, y: f @ w + drive * y + bias, lambda w: w[0])
        self.declare_zero_crossing(boundary, lambda t, s, y: s.with_continuous_state(jnp.array(W0)))


class Switch(LeafSystem):
    """y -> mode; the discrete state is [mode, number of switches]."""

    def __init__(self) -> None:
        super().__init__(name="switch")
        self.declare_input_port()
        self.declare_discrete_state(default_value=jnp.array([0, 0]))
        self.declare_output_port(lambda t, s: s.discrete_state[0], requires_inputs=False)
        self.declare_zero_crossing(boundary, self.jump)

    def jump(self, t: Array, state: LeafState, y: Array) -> LeafState:
        mode, count = state.discrete_state
        mode = jnp.where(mode != 1, 1, jnp.where(y > 0, 0, 2))
        return state.with_discrete_state(jnp.array([mode, count + 1]))


class Stacker(LeafSystem):
    """y, five filter outputs -> [z, N] (5x6)"""

    def __init__(self) -> None:
        super().__init__(name="stacker")
        for _ in range(6):
            self.declare_input_port()
        self.declare_output_port(self.stack)

    def stack(self, t: Array, state: LeafState, y: Array, *outputs: Array) -> Array:
        rows = jnp.stack(outputs)
        return rows.at[:, 0].set(y - rows[:, 0])


def build(t_end: float, rtol: float) -> Callable[[], Result]:
    plant = Integrating("plant", 1, X0, plant_rhs, lambda x: x[0])
    filters = [Filter(f"filter{j}", gain) for j, gain in enumerate(K_FILTERS)]
    switch, stacker, mixer = Switch(), Stacker(), FeedthroughBlock(cramer, name="mixer")
    estimator = Integrating("estimator", 2, np.zeros((3, 3)), estimator_rhs, lambda x: x[:, :2])
    observer = Integrating("observer", 3, np.zeros(3), observer_rhs)
    sources = {
        plant: [switch],
        switch: [plant],
        **{block: [plant] for block in filters},
        stacker: [plant, *filters],
        mixer: [stacker],
        estimator: [switch, mixer],
        observer: [plant, switch, estimator],
    }
    builder = jaxonomy.DiagramBuilder()
    builder.add(*sources)
    for block, upstream in sources.items():
        for source, port in zip(upstream, block.input_ports, strict=True):
            builder.connect(source.output_ports[0], port)
    diagram = builder.build()
    context = diagram.create_context()
    options = jaxonomy.SimulatorOptions(
        ode_solver_method=METHOD, rtol=rtol, atol=rtol / 100, max_major_steps=10_000, validate=False
    )

    def run() -> Result:
        final = jaxonomy.simulate(diagram, context, (0.0, t_end), options=options).context
        x = np.asarray(final[estimator.system_id].continuous_state)
        return int(final[switch.system_id].discrete_state[1]), x[:, 2], x[:, :2]

    return run
