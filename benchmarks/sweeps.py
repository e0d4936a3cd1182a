"""Runs per second of a sweep on one and on two workers, start-up included."""

import argparse
import statistics
import tempfile
import time

from dremsim.diagrams import chua_robust
from dremsim.framework import simulate, sweep


def rate(jobs: int, seeds: int, t_end: float) -> float:
    grid = {"gamma": [1.0, 10.0, 100.0], "seed": range(seeds)}
    with tempfile.TemporaryDirectory() as folder:
        began = time.perf_counter()
        result = sweep(chua_robust, grid, jobs=jobs, t_end=t_end, out=folder, progress=False)
        seconds = time.perf_counter() - began
    if result.failed:
        raise SystemExit(f"Runs failed, so the timing means nothing.\n{result}")
    return len(result) / seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a few short runs, as a smoke test")
    seeds, t_end, repeats = (2, 5.0, 1) if parser.parse_args().quick else (100, 100.0, 3)
    simulate(chua_robust(), t_end=0.1)  # compiles the loop, if this install has not yet
    print(f"chua-robust to t = {t_end:g}, {3 * seeds} runs, median of {repeats}", flush=True)
    # In turns, so that a drift in the machine's speed falls on both alike.
    rates = [[rate(jobs, seeds, t_end) for jobs in (1, 2)] for _ in range(repeats)]
    one, two = map(statistics.median, zip(*rates, strict=True))
    print(f"1 job:  {one:7.2f} runs/s\n2 jobs: {two:7.2f} runs/s\nratio:  {two / one:7.2f}")


if __name__ == "__main__":
    main()
