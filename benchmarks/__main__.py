"""`python -m benchmarks [NAME ...]`. Each runs in its own process, so that peak memory is its own."""

import subprocess
import sys

NAMES = (
    "speed",
    "scale",
    "first_run",
    "solvers",
    "small",
    "seeds",
    "bound",
    "ligd",
    "gradient",
    "real_network",
    "refereed",
    "refereed_field",
    "replan",
    "profiling",
    "runtime",
    "following",
    "serving",
)
ON_REQUEST = ("device", "compression")  # one downloads packages, and the other trains for hours

if __name__ == "__main__":
    chosen = sys.argv[1:] or NAMES
    if not set(chosen) <= {*NAMES, *ON_REQUEST}:
        sys.exit(f"choose from: {' '.join(NAMES + ON_REQUEST)}")
    failed = []
    for name in chosen:
        print(f"\n## {name}\n", flush=True)
        if subprocess.run([sys.executable, "-m", f"benchmarks.{name}"], check=False).returncode:
            failed.append(name)
    sys.exit(f"\nFailed, or missed a target: {', '.join(failed)}" if failed else 0)
