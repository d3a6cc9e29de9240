"""Compiling the solvers in a second process while this one works. It is paused while anything is timed."""

import json
import os
import signal
import subprocess
import sys
from collections.abc import Sequence
from typing import Self


class Compiler:
    """What it has compiled stays in the cache, whenever it is ended. If it fails, a solve compiles the rest."""

    def __init__(self) -> None:
        self._process: subprocess.Popen[bytes] | None = None

    def start(self, solvers: Sequence[str], needs: Sequence[bool] = ()) -> None:
        """`needs` are an `optimizer.precompile.Needs`. Call before importing torch, which may bind us to one core."""
        if self._process or not solvers or not hasattr(signal, "SIGSTOP") or (os.cpu_count() or 1) < 2:
            return
        # -P: a folder of the user's that is called `optimizer` must not be run.
        command = [sys.executable, "-P", "-m", "optimizer.precompile", json.dumps(list(map(bool, needs))), *solvers]
        quiet = subprocess.DEVNULL
        # In a group of its own it is spared Ctrl-C, and the system ends it if we are killed while it is paused.
        # While it runs, it ends itself when the pipe closes.
        self._process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=quiet, stderr=quiet, process_group=0)

    @property
    def busy(self) -> bool:
        return self._process is not None and self._process.poll() is None

    def pause(self) -> None:
        if self._process:
            self._process.send_signal(signal.SIGSTOP)

    def resume(self) -> None:
        if self._process:
            self._process.send_signal(signal.SIGCONT)

    def finish(self) -> None:
        if self._process:
            self.resume()
            self._process.wait()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._process:
            self._process.kill()
            self._process.communicate()
