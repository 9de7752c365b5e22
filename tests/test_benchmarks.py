"""The benchmarks still run, and compare like with like. Their timings are not tested."""

import re
import subprocess
import sys


def test_the_quick_run_prints_ratios_between_equal_answers(repository):
    command = [sys.executable, "-m", "benchmarks", "--quick"]
    done = subprocess.run(command, cwd=repository, capture_output=True, check=False)
    assert done.returncode == 0, done.stderr.decode()
    lines = done.stdout.decode("utf-8").splitlines()
    assert sum("Speed-up" in line and "×" in line for line in lines) >= 5
    gaps = [
        float(gap) for line in lines if " gap " in line for gap in re.findall(r"\de[-+]\d+", line)
    ]
    assert gaps
    assert max(gaps) < 1e-5
