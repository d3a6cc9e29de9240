"""`install.py NEED ...` gives the running environment what a make target needs, unless it has that already.

A need is `planning` (the dependencies without torch), `profiling` (all of them), or an extra of pyproject.toml.
It runs before anything is installed, so it uses the standard library alone.
"""

import hashlib
import re
import subprocess
import sys
import tempfile
import time
import tomllib
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parent.parent

_ONLY_FOR_PROFILING = "fvcore", "torch", "torchvision"
_WIDTH = 79
_STEPS = ("Obtaining", "Collecting", "Downloading", "Processing", "Using cached", "Building", "Installing")


def requirements(project: dict[str, Any], needs: Iterable[str]) -> set[str]:
    found = set()
    for need in needs:
        if need in ("planning", "profiling"):
            left_out = _ONLY_FOR_PROFILING if need == "planning" else ()
            found |= {line for line in project["dependencies"] if re.split(r"[^\w.-]", line)[0] not in left_out}
            continue
        for line in project["optional-dependencies"][need]:
            extras = re.fullmatch(rf"{project['name']}\[(.*)\]", line)
            found |= requirements(project, extras[1].split(",")) if extras else {line}
    return found


def install(needs: Iterable[str], stamp: Path) -> int:
    """The stamp lists what is there, after a hash of this clone's path and project: an environment may be shared."""
    text = (ROOT / "pyproject.toml").read_text("utf-8")
    clone = hashlib.sha256(f"{ROOT}\n{text}".encode(errors="replace")).hexdigest()
    first, *had = stamp.read_text(errors="replace").split("\n") if stamp.exists() else [""]
    had = had if first == clone else []
    wanted = sorted({*had, *requirements(tomllib.loads(text)["project"], needs)})
    if wanted == had:
        return 0
    is_heavy = any(line.startswith("torch") for line in {*wanted} - {*had})
    print(f"Installing into {sys.prefix}" + "; with torch, that takes some minutes" * is_heavy, file=sys.stderr)
    # Leaving torch out is no conflict. The lines that it had go along, so that pip keeps them true.
    status = _pip_install("--no-warn-conflicts", *wanted)
    if not status and first != clone:
        status = _pip_install("--no-deps", "--editable", str(ROOT))
    if not status:
        stamp.write_text("\n".join([clone, *wanted]))
    return status


def _pip_install(*arguments: str) -> int:
    pip = [sys.executable, "-u", "-m", "pip", "install", "--disable-pip-version-check", *arguments]
    return run_showing_progress(pip, every_s=1 if sys.stderr.isatty() else 10)


def _status(log: Path, elapsed_s: float) -> str:
    lines = (line.strip() for line in log.read_text(errors="replace").splitlines())
    step = next((line for line in reversed(list(lines)) if line.startswith(_STEPS)), "Starting pip")
    if step.startswith("Installing collected packages"):
        step = f"Unpacking {step.count(',') + 1} packages"
    minutes, seconds = divmod(int(elapsed_s), 60)
    return f"{minutes}:{seconds:02} {step.partition(' (from')[0]}"[:_WIDTH]


def run_showing_progress(command: Sequence[str], every_s: float) -> int:
    """Return the command's exit status. Its warnings show as they come, and all that it said if it fails.

    pip itself says nothing while it unpacks torch's gigabytes.
    """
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
    try:
        sys.exit(install(sys.argv[1:], Path(sys.prefix, ".splitplan-stamp")))
    except KeyboardInterrupt:
        sys.exit(130)
