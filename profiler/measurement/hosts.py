"""This machine, as a profile names it. No torch."""

import platform
from contextlib import suppress
from pathlib import Path

from splitcore.profile import Host


def describe_processor() -> Host:
    processor = platform.processor() or platform.machine()
    with suppress(OSError, StopIteration):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        processor = next(line for line in lines if line.startswith("model name")).partition(":")[2].strip()
    return Host(processor=processor, system=f"{platform.system()} {platform.machine()}", device="cpu")
