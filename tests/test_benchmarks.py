"""The benchmarks still run. Their times are no part of the tests."""

import subprocess
import sys

import growth
import pytest
from conftest import ROOT


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        ("compare.py scipy --processes 1", "| scipy "),
        ("observers.py --seeds 1 --figure methods.png", "| memory | 0.0001 | 1 of 1"),
        ("sweeps.py --quick", "ratio:"),
    ],
)
def test_script(arguments, expected, tmp_path):
    script, *rest = arguments.split()
    command = [sys.executable, ROOT / "benchmarks" / script, *rest]
    assert expected in subprocess.check_output(command, cwd=tmp_path, text=True)


def test_growth_cases(tmp_path):
    growth.write_log(path := tmp_path / "log.csv", 6000)
    times = [growth.read_and_estimate(path), growth.chain(8), growth.dense(3), growth.live(50)]
    assert all(time > 0 for time in times)
