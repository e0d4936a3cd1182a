"""A mass with direction-dependent friction, from its velocity and the driving force.

    dremsim run friction --set noise=0.002 --csv --out demo
    dremsim estimate examples/friction_model.py demo/result.csv --y y --u u --mode mode

The log comes from a mass of 2 kg with Fv = 1.2 and 2 N s/m, and Fc = 0.5 and 0.8 N.
"""

from dremsim.blocks import SwitchedModel

# M v' = force - Fv v - Fc sign(v)
model = SwitchedModel(
    A=[[0]], C=[1], psi=lambda y, u: [[u, -y, -1]], modes=2, names=("1/M", "Fv/M", "±Fc/M")
)


def derived(theta):
    return {"M": 1 / theta[0], "Fv": theta[1] / theta[0], "Fc": abs(theta[2] / theta[0])}
