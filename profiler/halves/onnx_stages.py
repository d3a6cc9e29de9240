"""A model as ONNX graphs in a row, which onnxruntime runs on one request or on several. No torch."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

Values = dict[str, np.ndarray]  # one request's tensors, by name


@dataclass(frozen=True)
class Stage:
    run: Callable[[list[np.ndarray]], Sequence[np.ndarray]]
    takes: Sequence[str]
    gives: Sequence[str]
    batches: bool  # each of its tensors then has a row for each request, and no op mixes the rows


def run_stages(stages: Sequence[Stage], requests: Sequence[Values]) -> None:
    """Add what the stages give to each request's values. At a stage that cannot batch, they take turns."""
    for stage in stages:
        if stage.batches and len(requests) > 1:
            results = stage.run([np.concatenate([values[name] for values in requests]) for name in stage.takes])
            for row, values in enumerate(requests):
                values.update(zip(stage.gives, (result[row : row + 1] for result in results), strict=True))
        else:
            for values in requests:
                values.update(zip(stage.gives, stage.run([values[name] for name in stage.takes]), strict=True))


def session_options(threads: int | None) -> Any:
    import onnxruntime

    _register_one_arena()
    options = onnxruntime.SessionOptions()
    options.log_severity_level, options.intra_op_num_threads = 4, threads or _cores_if_limited()
    options.add_session_config_entry("session.use_env_allocators", "1")
    # Each stage has threads of its own, which would go on spinning against the next stage's.
    options.add_session_config_entry("session.force_spinning_stop", "1")
    return options


def new_session(model: bytes | os.PathLike[str], options: Any) -> Any:
    import onnxruntime

    return onnxruntime.InferenceSession(model, options, providers=["CPUExecutionProvider"])


@cache
def _register_one_arena() -> None:
    """Otherwise each session would keep the memory of its own largest batch."""
    import onnxruntime as ort

    memory = ort.OrtMemoryInfo("Cpu", ort.OrtAllocatorType.ORT_ARENA_ALLOCATOR, 0, ort.OrtMemType.DEFAULT)
    ort.create_and_register_allocator(memory, ort.OrtArenaCfg({}))


def _cores_if_limited() -> int:
    """0 leaves it to onnxruntime, which pins a thread to each of the machine's cores, even those not given to us."""
    given = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else 0
    return given if given < (os.cpu_count() or 0) else 0
