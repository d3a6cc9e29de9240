"""`profile --batches`: a real `splitplan serve` on loopback, for as long as its batches are timed."""

import os
import secrets
import signal
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from subprocess import PIPE
from tempfile import TemporaryFile

from splitcore.cores import on_all_cores
from splitcore.errors import InputError
from splitplan.commands.options import ModelFlags, flag_of


def check_can_serve(what: str) -> None:
    if not all(map(find_spec, ("aiohttp", "cryptography", "prometheus_client"))):
        install = 'pip install ".[runtime]" in a clone of splitplan, or "./device[runtime]" for bundles alone'
        raise InputError(f"{what} needs the runtime extra: {install}")


class LocalServer:
    """Make it before `settle_threads`, since the server binds its threads only if that suits its engine."""

    def __init__(self, model: str, flags: ModelFlags, **others: object) -> None:
        check_can_serve("--batches")
        self.token, self._model, self._flags = secrets.token_hex(16), model, vars(flags) | others
        self._environment = dict(os.environ)

    @contextmanager
    def running(self, engine: str | None) -> Iterator[str]:
        """Yields its address."""
        command = [sys.executable, "-P", "-m", "splitplan", "serve", "--port=0"]
        for key, value in (self._flags | {"engine": engine}).items():
            if isinstance(value, bool):
                command.append(flag_of(key if value else f"no_{key}"))
            elif value is not None:
                command += [f"{flag_of(key)}={each}" for each in (value if isinstance(value, list) else [value])]
        environment = self._environment | {"SPLITPLAN_TOKEN": self.token, "PYTHONPATH": os.pathsep.join(sys.path)}
        with (
            on_all_cores(),
            TemporaryFile() as errors,
            subprocess.Popen([*command, "--", self._model], env=environment, stdout=PIPE, stderr=errors) as process,
        ):
            usual = signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))  # so that it ends with us
            try:
                ready = next((line for line in process.stdout or () if line.startswith(b"Serving ")), None)
                if ready is None:
                    errors.seek(0)
                    last_line = errors.read().decode(errors="replace").strip().rpartition("\n")[2]
                    raise InputError(f"the server did not start: {last_line}")
                yield ready.split()[-1].decode()
            finally:
                process.kill()
                signal.signal(signal.SIGTERM, usual)
