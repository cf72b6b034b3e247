"""markovc beside LINE's `lossn_manjunath` on one link with many services, each as a whole process.

    python benchmarks/line_loss.py [--python PYTHON] [--channels 100000] [--services 20]

PYTHON is an interpreter that has the package `line-solver`. Times are CPU seconds. Exits with 1 if
markovc is less than 20 times faster, or if a blocking probability or carried load differs.
"""

import argparse
import json
import os
import subprocess
import sys

TARGET = 20
AGREEMENT = 1e-7
"""Relative. LINE takes the blocking as 1 minus a ratio, which costs it digits."""

LINE = """
import json, sys
import numpy as np
from line_solver.api.lossn.manjunath import lossn_manjunath
n, services = map(int, sys.argv[1:])
channels = np.arange(1, services + 1)
carried, blocking, _, _ = lossn_manjunath(n / (services * channels), channels[None], [n])
print(json.dumps({"carried": carried.tolist(), "blocking": blocking.tolist()}))
"""


def timed(*command: str) -> tuple[float, str]:
    """The CPU seconds of a process, and what it printed."""
    before = os.times()
    output = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout
    after = os.times()
    user = after.children_user - before.children_user
    return user + after.children_system - before.children_system, output


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--python", default=sys.executable)
    parser.add_argument("--channels", default="100000")
    parser.add_argument("--services", default="20")
    options = parser.parse_args()
    settings = ["--set", f"n={options.channels}", "--set", f"N={options.services}"]
    ours, output = timed(
        sys.executable, "-m", "markovc", "solve", "ten_services", "--json", *settings
    )
    measures = json.loads(output)["measures"]
    theirs, output = timed(options.python, "-c", LINE, options.channels, options.services)
    gap = max(
        abs(value / measures[f"s[{i}].{name}"] - 1)
        for name, values in json.loads(output.splitlines()[-1]).items()
        for i, value in enumerate(values, 1)
    )
    print(f"markovc {ours:.2f} s, LINE {theirs:.2f} s: {theirs / ours:.1f} times faster")
    print(f"the answers differ by at most {gap:.1e}, relative")
    return int(theirs < TARGET * ours or not gap <= AGREEMENT)


if __name__ == "__main__":
    sys.exit(main())
