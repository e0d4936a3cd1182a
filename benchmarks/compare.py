"""The ideal Chua run in dremsim and in each installed peer, at equal accuracy."""

import argparse
import importlib
import importlib.util
import json
import platform
import statistics
import subprocess
import sys
from importlib.metadata import version
from time import perf_counter

TOOLS = ("dremsim", "diffrax", "jaxonomy", "scipy", "bdsim", "pathsim")
SWITCHES, EXCITATION = 76, (2.68973866, 14.46731035, 1.01249444)  # from tests/reference


def measure(tool):
    """In a process of its own. Warm runs go on for a second, and are at least two."""
    began = perf_counter()
    peer = importlib.import_module(f"peers.chua_{tool}")
    imported = perf_counter()
    run = peer.build(100.0, peer.RTOL)
    switches, excitation, _ = run()
    first, warm = perf_counter() - imported, []
    while len(warm) < 2 or sum(warm) < 1:
        start = perf_counter()
        run()
        warm.append(perf_counter() - start)
    error = max(abs(found / true - 1) for found, true in zip(excitation, EXCITATION, strict=True))
    if switches != SWITCHES or not error <= 1e-6:
        raise SystemExit(f"{tool} misses the accuracy: {switches} switches, error {error:.1e}.")
    times = {"import": imported - began, "first": first, "warm": statistics.median(warm)}
    print(json.dumps(times | {"error": error, "method": f"{peer.METHOD}, {peer.RTOL:g}"}))


def in_new_process(tool):
    command = [sys.executable, __file__, "--measure", tool]
    run = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True)
    return json.loads(run.stdout.splitlines()[-1])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("peers", nargs="*", default=TOOLS[1:], help="default: all")
    parser.add_argument("--processes", type=int, default=3, help="for each tool; default: 3")
    parser.add_argument("--measure", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.measure:
        return measure(arguments.measure)
    tools = ["dremsim", *filter(importlib.util.find_spec, arguments.peers)]
    for peer in sorted(set(arguments.peers) - set(tools)):
        print(f"{peer} is not installed; pip install '.[bench]' adds the peers.")
    in_new_process("dremsim")  # so that the loop is cached
    # In turns, so that a drift in the machine's speed falls on all alike.
    rounds = [{tool: in_new_process(tool) for tool in tools} for _ in range(arguments.processes)]

    def median(tool, key):
        return statistics.median(each[tool][key] for each in rounds)

    print(f"{platform.platform()}, Python {platform.python_version()}\n")
    print(
        "| Tool | Method, rtol | Error | Warm (ms) | Ratio | First run (s) | Ratio | Import (s) |"
    )
    print("|---|---|---|---|---|---|---|---|")
    for tool in tools:
        warm, first = median(tool, "warm"), median(tool, "first")
        print(
            f"| {tool} {version(tool)} | {rounds[0][tool]['method']} | {median(tool, 'error'):.0e} "
            f"| {1e3 * warm:,.1f} | {warm / median('dremsim', 'warm'):,.1f} "
            f"| {first:.2f} | {first / median('dremsim', 'first'):.1f} "
            f"| {median(tool, 'import'):.2f} |"
        )


if __name__ == "__main__":
    main()
