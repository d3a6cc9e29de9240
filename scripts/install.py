"""`pip install ARGUMENTS`, with a line of progress: pip says nothing while it unpacks torch's gigabytes.

It runs before anything is installed, so it uses the standard library alone.
"""

import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path

_WIDTH = 79
_STEPS = ("Obtaining", "Collecting", "Downloading", "Processing", "Using cached", "Building", "Installing")


def _status(log: Path, elapsed_s: float) -> str:
    lines = (line.strip() for line in log.read_text(errors="replace").splitlines())
    step = next((line for line in reversed(list(lines)) if line.startswith(_STEPS)), "Starting pip")
    if step.startswith("Installing collected packages"):
        step = f"Unpacking {step.count(',') + 1} packages"
    minutes, seconds = divmod(int(elapsed_s), 60)
    return f"{minutes}:{seconds:02} {step.partition(' (from')[0]}"[:_WIDTH]


def run_showing_progress(command: Sequence[str], every_s: float) -> int:
    """Return the command's exit status. Its warnings show as they come, and all that it said if it fails."""
    on_terminal, began_s = sys.stderr.isatty(), time.monotonic()
    with tempfile.TemporaryDirectory() as folder:
        log = Path(folder, "pip.log")
        with log.open("wb") as file, subprocess.Popen(command, stdout=file) as process:
            while process.poll() is None:
                try:
                    process.wait(every_s)
                except subprocess.TimeoutExpired:
                    status = _status(log, time.monotonic() - began_s)
                    sys.stderr.write(f"{status:{_WIDTH}}\r" if on_terminal else f"{status}\n")
                    sys.stderr.flush()
        sys.stderr.write(f"{'':{_WIDTH}}\r" if on_terminal else "")
        if process.returncode:
            sys.stderr.write(log.read_text(errors="replace"))
    return process.returncode


if __name__ == "__main__":
    pip = [sys.executable, "-u", "-m", "pip", "install", *sys.argv[1:]]
    try:
        sys.exit(run_showing_progress(pip, every_s=1 if sys.stderr.isatty() else 10))
    except KeyboardInterrupt:
        sys.exit(130)
