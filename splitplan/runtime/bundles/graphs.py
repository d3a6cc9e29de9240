"""A bundle's ONNX files, loaded into onnxruntime when they are first needed."""

import os
import tempfile
from collections.abc import Sequence
from concurrent.futures import Future
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from splitcore.errors import InputError
from splitplan.runtime.bundles.files import Files
from splitplan.runtime.bundles.schema import WEIGHTS
from splitplan.runtime.halves import Overtaken


class Graphs:
    def __init__(self, files: Files, names: Sequence[str], threads: int | None) -> None:
        if not find_spec("onnxruntime"):
            raise InputError("a bundle needs onnxruntime: pip install onnxruntime")
        self._files, self._threads = files, threads
        self._with_weights = [name for name in names if WEIGHTS.encode() in files.read(name)]
        # By process: a forked child has none of its parent's threads, and would wait for them even to free a session.
        self._sessions: dict[tuple[int, str], Any] = {}

    def run(self, name: str, arrays: Sequence[np.ndarray], answered: Future[None] | None = None) -> list[np.ndarray]:
        import onnxruntime

        options = onnxruntime.RunOptions()
        options.log_severity_level = 4
        if answered:
            answered.add_done_callback(lambda _: setattr(options, "terminate", True))
        try:
            session = self._sessions.get((os.getpid(), name)) or self._load(name)
            return session.run(None, {f"in_{index}": array for index, array in enumerate(arrays)}, options)
        except InputError:
            raise
        except Exception as error:  # onnxruntime's errors share no base of their own
            if options.terminate:
                raise Overtaken from None
            raise InputError(f"onnxruntime failed on {self._files.folder / name}: {str(error)[:300]}") from None

    def _load(self, name: str) -> Any:
        """Those that have weights load together, so that the weights are read once."""
        weights = self._files.read(WEIGHTS) if name in self._with_weights else None
        names = self._with_weights if weights else [name]
        if weights and not hasattr(self._options(), "add_external_initializers_from_files_in_memory"):
            sessions = self._from_a_copy(names, weights)
        else:
            sessions = [_session(self._files.read(each), self._options(weights)) for each in names]
        self._sessions |= {(os.getpid(), each): session for each, session in zip(names, sessions, strict=True)}
        return self._sessions[os.getpid(), name]

    def _from_a_copy(self, names: Sequence[str], weights: bytes) -> list[Any]:
        """Before 1.24, onnxruntime takes weights only from a file, which it keeps mapped."""
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
            Path(folder, WEIGHTS).write_bytes(weights)
            for name in names:
                Path(folder, name).write_bytes(self._files.read(name))
            return [_session(Path(folder, name), self._options()) for name in names]

    def _options(self, weights: bytes | None = None) -> Any:
        import onnxruntime

        options = onnxruntime.SessionOptions()
        options.log_severity_level, options.intra_op_num_threads = 4, self._threads or _cores_if_limited()
        # Each stage has threads of its own, which would go on spinning against the next stage's.
        options.add_session_config_entry("session.force_spinning_stop", "1")
        if weights:
            options.add_external_initializers_from_files_in_memory([WEIGHTS], [weights], [len(weights)])
        return options


def _session(model: bytes | Path, options: Any) -> Any:
    import onnxruntime

    return onnxruntime.InferenceSession(model, options, providers=["CPUExecutionProvider"])


def _cores_if_limited() -> int:
    """0 leaves it to onnxruntime, which pins a thread to each of the machine's cores, even those not given to us."""
    given = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else 0
    return given if given < (os.cpu_count() or 0) else 0
