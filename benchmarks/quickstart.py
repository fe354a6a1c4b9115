"""The quickstart's chain and plot, from an empty cache, over five seeds.

python benchmarks/quickstart.py [SEED ...]
"""

import os
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path


def seconds(folder, *command):
    """CPU and wall time of a command, with the cache in its folder."""
    settings = os.environ | {"OMP_NUM_THREADS": "1", "RECCO_LIKE_CACHE": f"{folder}/cache"}
    cpu, wall = sum(os.times()[2:4]), time.perf_counter()
    subprocess.run(command, cwd=folder, env=settings, check=True, capture_output=True)
    return sum(os.times()[2:4]) - cpu, time.perf_counter() - wall


if __name__ == "__main__":
    print("| Seed | Chain, CPU s | Plot, CPU s | Both, wall s |\n" + "|---" * 4 + "|")
    for seed in sys.argv[1:] or range(1, 6):
        with tempfile.TemporaryDirectory() as folder:
            seconds(folder, "recco-like", "init", ".")
            path = Path(folder, "yaml/quickstart.yaml")
            path.write_text(re.sub(r"seed: \d+", f"seed: {seed}", path.read_text()))
            chain = seconds(folder, "cobaya-run", "yaml/quickstart.yaml")
            assert "converged: true" in Path(folder, "chains/quickstart.checkpoint").read_text()
            plot = seconds(folder, "recco-like", "plot", "chains/quickstart")
        print(f"| {seed} | {chain[0]:.0f} | {plot[0]:.0f} | {chain[1] + plot[1]:.0f} |", flush=True)
