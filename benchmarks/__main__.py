"""Runs every benchmark in turn. Nothing else should be running."""

import subprocess
import sys

NAMES = (
    "solvers",
    "mixings",
    "scenarios",
    "efficiency",
    "scaling",
    "models",
    "gradients",
    "fitting",
    "posterior",
    "cluster",
    "gpu",
)

if __name__ == "__main__":
    codes = [
        subprocess.run([sys.executable, "-m", f"benchmarks.{name}"], check=False).returncode
        for name in NAMES
    ]
    sys.exit(any(codes))
