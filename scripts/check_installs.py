"""Check that the full install and the device's resolve to wheels on other machines. Nothing is installed.

pip judges a requirement's markers by the machine that it runs on, so this asks uv, which can stand in for another.
It reads the packages' metadata from the index, and so goes online.
"""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from itertools import product
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
MACHINES = {
    "Linux on ARM": "aarch64-manylinux_2_28",
    "Linux on x86": "x86_64-manylinux_2_28",
    "macOS 14 on ARM": "aarch64-apple-darwin",
    "Windows on x86": "x86_64-pc-windows-msvc",
}
PYTHONS = "3.11", "3.12", "3.13"
INSTALLS = {".": ("cluster", "gym", "onnx", "runtime", "video"), "./device": ("runtime", "video")}  # with their extras

_PURE_PYTHON = "fvcore", "iopath"  # published only as source, which needs no compiler
_OLDEST_MACOS = {"MACOSX_DEPLOYMENT_TARGET": "14.0"}  # that torch has wheels for
_AT_ONCE = 6  # most of the time goes in waiting for the index


def fault_of(install: str, platform: str, python: str) -> str | None:
    """uv's account of why it does not resolve, or None if it does."""
    command = [sys.executable, "-m", "uv", "pip", "compile", "--quiet", str(ROOT / install / "pyproject.toml")]
    command += ["--python-platform", platform, "--python-version", python, "--only-binary", ":all:"]
    command += [f"--no-binary={name}" for name in _PURE_PYTHON] + [f"--extra={name}" for name in INSTALLS[install]]
    done = subprocess.run(command, capture_output=True, text=True, env=os.environ | _OLDEST_MACOS)
    return done.stderr.strip() or f"uv ended with status {done.returncode}" if done.returncode else None


def main() -> int:
    cases, failed = list(product(INSTALLS, MACHINES, PYTHONS)), False
    with ThreadPoolExecutor(_AT_ONCE) as threads:
        faults = [threads.submit(fault_of, install, MACHINES[machine], python) for install, machine, python in cases]
        for (install, machine, python), fault in zip(cases, faults, strict=True):
            verdict = f"FAILS\n{fault.result()}" if fault.result() else "resolves"
            print(f"pip install {install:9} {machine:16} Python {python}  {verdict}", flush=True)
            failed |= bool(fault.result())
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
