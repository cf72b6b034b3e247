"""How the cost of `markovc solve` grows with a drawn diagram: `python benchmarks/diagram.py`.

The diagram is a ring of states with four arrows out of each. Times are CPU seconds of the whole
process, the second of two runs, so that compiled kernels are cached.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path


def ring(transitions: int) -> str:
    size = transitions // 4
    states = ", ".join(f"s{i}" for i in range(size))
    arrows = (
        f"  s{i} -> s{(i + step) % size}: {1 + (i + step) % 5}*a\n"
        for i in range(size)
        for step in (1, 7, 50, -1)
    )
    return f"parameters: {{a: 2}}\nstates: [{states}]\ntransitions:\n{''.join(arrows)}"


def cost(spec: Path) -> tuple[float, float]:
    """Seconds and megabytes."""
    command = [sys.executable, "-m", "markovc", "solve", str(spec)]
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit("markovc failed")
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        for transitions in (10_000, 100_000):
            spec = Path(folder, "ring.yaml")
            spec.write_text(ring(transitions))
            cost(spec)
            print("{:>7,} transitions: {:.1f} s, {:.0f} MB".format(transitions, *cost(spec)))
