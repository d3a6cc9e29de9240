"""`profile --batches`: a real `splitplan serve` on loopback, for as long as its batches are timed."""

import os
import secrets
import signal
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryFile

from splitcore.errors import InputError
from splitplan.commands.options import ModelFlags, flag_of


def check_can_serve(what: str) -> None:
    if not all(map(find_spec, ("aiohttp", "cryptography", "prometheus_client"))):
        raise InputError(f'{what} needs the runtime extra: pip install ".[runtime]" in a clone of splitplan')


class LocalServer:
    """Make it before torch is imported, which may bind this thread to one core."""

    def __init__(self, model: str, flags: ModelFlags, batch: int, threads: int | None, data: Path | None) -> None:
        check_can_serve("--batches")
        self.token, self._cores = secrets.token_hex(16), getattr(os, "sched_getaffinity", lambda _: None)(0)
        self._command = [sys.executable, "-P", "-m", "splitplan", "serve", "--port=0"]
        for key, value in (vars(flags) | {"batch": batch, "threads": threads, "data": data}).items():
            if isinstance(value, bool):
                self._command.append(flag_of(key if value else f"no_{key}"))
            elif value is not None:
                self._command += [f"{flag_of(key)}={each}" for each in (value if isinstance(value, list) else [value])]
        self._command += ["--", model]

    @contextmanager
    def running(self) -> Iterator[str]:
        """Yields its address."""
        environment = os.environ | {"SPLITPLAN_TOKEN": self.token, "PYTHONPATH": os.pathsep.join(sys.path)}
        with (
            TemporaryFile() as errors,
            subprocess.Popen(self._command, env=environment, stdout=subprocess.PIPE, stderr=errors) as process,
        ):
            usual = signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))  # so that it ends with us
            try:
                if self._cores:
                    os.sched_setaffinity(process.pid, self._cores)
                ready = next((line for line in process.stdout or () if line.startswith(b"Serving ")), None)
                if ready is None:
                    errors.seek(0)
                    last_line = errors.read().decode(errors="replace").strip().rpartition("\n")[2]
                    raise InputError(f"the server did not start: {last_line}")
                yield ready.split()[-1].decode()
            finally:
                process.kill()
                signal.signal(signal.SIGTERM, usual)
