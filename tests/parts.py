"""Small blocks that several test files share."""

from dremsim.framework import (
    Block,
    Diagram,
    Input,
    Real,
    State,
    crossing,
    derivative,
    every,
    on,
    output,
)


class Ball(Block):
    restitution: float = 1.0
    floor: float = 0.0
    h0: float = 1.0
    v0: float = 0.0

    h = State(Real(), initial="h0")
    v = State(Real(), initial="v0")

    @derivative(h)
    def velocity(self, v):
        return v

    @derivative(v)
    def acceleration(self):
        return -2.0

    @crossing("falling")
    def impact(self, h):
        return h - self.floor

    @on(impact, sets=v)
    def bounce(self, v):
        return -self.restitution * v


class Ode(Block):
    """x' = f(t, x), with an event wherever g(t, x) changes side."""

    f: object
    x0: object = 0.0
    g: object = None

    x = State(Real(...), initial="x0")

    @derivative(x)
    def rate(self, t, x):
        return self.f(t, x)

    @crossing("either")
    def root(self, t, x):
        return self.g(t, x) if self.g else 1.0


class Counter(Block):
    period: float

    n = State(Real())
    time = State(Real())
    tick = every("period")

    @on(tick, sets=(n, time))
    def count(self, n, t):
        return n + 1, t


class Doubler(Block):
    u = Input(Real())

    @output(Real())
    def y(self, u):
        return 2 * u


def wired(*wires, **blocks):
    """A diagram of named blocks; each wire is "a.y b.u c.u"."""
    diagram = Diagram()
    for name, block in blocks.items():
        diagram.add(name, block)

    def port(path):
        name, port = path.split(".")
        port, _, index = port.rstrip("]").partition("[")
        found = getattr(diagram.blocks[name], port)
        return found[int(index)] if index else found

    for wire in wires:
        diagram.connect(*map(port, wire.split()))
    return diagram
