"""How time and memory grow with noise ticks, the horizon, blocks, states and samples.

Each case runs in a process of its own. Memory is the peak resident size (Linux and macOS).
"""

import json
import os
import resource
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path
from time import perf_counter

import numpy as np

from dremsim.blocks import Function, Gain, Integrator, Sine, StateSpace, Sum
from dremsim.diagrams import LiveObserver, chua_ideal, chua_robust, estimate, switched_load
from dremsim.framework import Diagram, Simulator, read_log, simulate


def seconds(work, repeats=1):
    times = []
    for _ in range(repeats):
        start = perf_counter()
        work()
        times.append(perf_counter() - start)
    return statistics.median(times)


def warm(name, t_end, dt, rtol):
    simulator = Simulator({"ideal": chua_ideal, "robust": chua_robust}[name]())
    simulator.run(1.0)
    return seconds(lambda: simulator.run(t_end, dt, rtol), max(int(3000 / t_end), 5))


def first_run():
    return seconds(lambda: simulate(chua_ideal(), dt=1.0))


def chain(blocks):
    """Nonlinear lags in a row, four blocks each; the time includes compiling and a short run."""

    def build():
        d = Diagram()
        last = d.add("source", Sine()).y
        for k in range(blocks // 4):
            error, gain = d.add(f"error{k}", Sum("+-")), d.add(f"gain{k}", Gain(1 + k / blocks))
            limit, lag = d.add(f"limit{k}", Function(np.tanh)), d.add(f"lag{k}", Integrator())
            d.connect(last, error.u[0])
            d.connect(error.y, gain.u)
            d.connect(gain.y, limit.u)
            d.connect(limit.y, lag.u)
            d.connect(last := lag.y, error.u[1])
        simulate(d, 1.0, 0.1)

    simulate(chua_ideal(), 1.0)  # imports and the loop are no part of the growth
    return seconds(build)


def dense(n):
    rng, d = np.random.default_rng(0), Diagram()
    A = rng.normal(size=(n, n)) / np.sqrt(n) - 1.5 * np.eye(n)
    system = d.add("system", StateSpace(A, rng.normal(size=n), rng.normal(size=n)))
    d.connect(d.add("source", Sine()).y, system.u)
    return seconds(lambda: simulate(d, 10.0))


def write_log(path, samples):
    result = simulate(switched_load(noise=0.01), samples / 100, record=["y", "u", "mode"])
    result.save(path)
    return 0.0


def read_and_estimate(path):
    model = switched_load().blocks["plant"].model

    def work():
        log = read_log(path)
        found = estimate(model, log.t, log["y"], log["u"], log["mode"])["theta_hat"][-1]
        assert abs(found - switched_load().info["theta"]).max() < 0.01

    return seconds(work)


def live(samples):
    run = simulate(diagram := switched_load(), samples / 100)
    observer = LiveObserver(diagram.blocks["plant"].model)
    rows = list(zip(*(run[name].tolist() for name in ("t", "y", "u", "mode")), strict=True))
    return seconds(lambda: [observer.update(*row) for row in rows]) / len(rows)


def case(title, function, *arguments, against=None, env=None):
    command = [sys.executable, __file__, function.__name__, json.dumps(arguments)]
    time, memory = json.loads(subprocess.check_output(command, env=env))
    if title:
        ratio = f"{time / against:.1f}" if against else ""
        print(f"| {title} | {time:.3g} | {ratio} | {memory:.0f} |", flush=True)
    return time


def main():
    case("", first_run)
    print("| Case | Time (s) | Ratio to the row above | Memory (MB) |\n|---|---|---|---|")
    for dt, rtol in ((1.0, 1e-7), (0.01, 1e-8)):
        ideal = case(f"Ideal Chua, warm, dt {dt:g}, rtol {rtol:g}", warm, "ideal", 100, dt, rtol)
        case("Robust Chua, the same", warm, "robust", 100, dt, rtol, against=ideal)
    short = case("Ideal Chua to 1,000 s, 100 samples", warm, "ideal", 1e3, 10, 1e-7)
    case("Ideal Chua to 10,000 s, 100 samples", warm, "ideal", 1e4, 100, 1e-7, against=short)
    small = case("Build and compile 100 blocks", chain, 100)
    case("Build and compile 1,000 blocks", chain, 1000, against=small)
    case("Build and run 200 dense states for 10 s", dense, 200)
    with tempfile.TemporaryDirectory() as folder:
        path, time = str(Path(folder, "log.csv")), None
        for samples in (100_000, 1_000_000):
            case("", write_log, path, samples)
            time = case(
                f"Read and estimate {samples:,} samples", read_and_estimate, path, against=time
            )
        case("One live update", live, 20_000)
        case("First run after install", first_run, env=os.environ | {"NUMBA_CACHE_DIR": folder})


if __name__ == "__main__":
    if len(sys.argv) == 1:
        main()
    else:
        time = globals()[sys.argv[1]](*json.loads(sys.argv[2]))
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        print(json.dumps([time, peak / (1e6 if sys.platform == "darwin" else 1e3)]))
