"""The EMPS benchmark: a prismatic joint with friction, from its position and force alone.

    dremsim estimate examples/emps_model.py DATA_EMPS.mat --y qm --u vir

M q'' = force - Fv q' - Fc sign(q'), with Fv and Fc for each direction. The states are q and
q' + (Fv / M) q, so that no velocity is needed. The second jumps at a switch, which does no harm:
the observer takes the state at each switch as unknown.
"""

import numpy as np

from dremsim.blocks import SwitchedModel
from dremsim.diagrams import ModeRule

model = SwitchedModel(
    A=[[0, 1], [0, 0]],
    C=[1, 0],
    psi=lambda y, u: np.array([[0, -y, 0], [u, 0, -1]]),
    modes=2,
    names=("1/M", "Fv/M", "±Fc/M"),
)

# The sign of the velocity, with a dead band of 2 mm/s to each side.
mode_rule = ModeRule("y", thresholds=[0], modes=[1, 0], hysteresis=4e-3, derivative=True)
labels = ["forward", "backward"]

# The file holds the motor's voltage, and its gain in N/V as the constant `gtau`.
scale = {"vir": "gtau"}


def derived(theta):
    """The physical values, which the command prints beside each mode's estimate."""
    return {"M": 1 / theta[0], "Fv": theta[1] / theta[0], "Fc": abs(theta[2] / theta[0])}
