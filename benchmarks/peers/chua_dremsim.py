"""The prebuilt diagram as users get it, with its samples and its diagnosis."""

from dremsim.diagrams import chua_ideal
from dremsim.framework import Simulator

METHOD = "DOP853"
RTOL = 1e-7


def build(t_end, rtol):
    simulator = Simulator(chua_ideal())

    def run():
        result = simulator.run(t_end, dt=1.0, rtol=rtol)
        return len(result.events["switch"]), result["excitation"][-1], result["theta_hat"][-1]

    return run
