"""Save the two halves as .pt2 or ONNX files."""

from collections.abc import Mapping
from contextlib import ExitStack
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import torch
from torch import nn

from profiler.calling.example import Example, tensors_in
from profiler.calling.failures import describe_failure
from profiler.encodings.normalization import Normalization
from profiler.graph import branches
from profiler.graph.capture import quietly
from profiler.splitting.halves import Splitter
from splitcore import atomic
from splitcore.errors import InputError, unknown

FORMATS = ("pt2", "onnx")


def export(
    model: nn.Module,
    example: Any,
    cut: str,
    folder: str | Path,
    *,
    file_format: str = "pt2",
    kwargs: Mapping[str, Any] | None = None,
    encoding: str = "float32",
    image: Normalization | bool | None = None,
) -> tuple[Path, Path]:
    """Save the two halves, with the encoding built in. Neither file is replaced unless both can be written.

    Args:
        model: It is left as it was.
        example: Its inputs, as for `profile`. The files take inputs of these shapes only.
        cut: As for `split`.
        folder: Where `head` and `tail` go.
        file_format: "pt2", or "onnx" with the extra of that name.
        kwargs: Keyword inputs beside positional ones.
        encoding: How floating-point tensors cross the cut: "float32", "float16" or "int8".
        image: As for `profile`.

    Returns:
        The paths of the head and the tail.

    Raises:
        InputError: The model cannot be split there, branches on its data, or has an op that the format lacks.
    """
    if file_format not in FORMATS:
        raise unknown("format", file_format, FORMATS)
    if file_format == "onnx" and not (find_spec("onnx") and find_spec("onnxscript")):
        raise InputError('ONNX needs the onnx extra: pip install ".[onnx]" in a clone of splitplan')
    splitter = Splitter(model, example, kwargs=kwargs, encoding=encoding, image=image)
    if splitter.network.captured.branch:
        raise InputError(branches.advice(splitter.network.captured.branch))
    head, tail = splitter.checked_split(cut)
    payload = Example(splitter.example.run(head), {})
    crossing = [f"cut_{index}" for index in range(len(payload.tensors))]
    results = [f"output_{index}" for index in range(len(tensors_in(splitter.expected)))]
    inputs = [f"input_{index}" for index in range(len(splitter.example.tensors))]
    paths = Path(folder, f"head.{file_format}"), Path(folder, f"tail.{file_format}")
    halves = (head, splitter.example, inputs, crossing), (tail, payload, crossing, results)
    with ExitStack() as both:  # neither file is replaced unless both can be written
        for path, (half, given, takes, gives) in zip(paths, halves, strict=True):
            _save(half, given.copy(), both.enter_context(atomic.replacing(path)), takes, gives)
    return paths


def _save(half: nn.Module, given: Example, path: Path, takes: list[str], gives: list[str]) -> None:
    try:
        with quietly():
            program = torch.export.export(half, given.args, given.kwargs, strict=False)
            if path.suffix == ".onnx":
                names: dict[str, Any] = {"input_names": takes, "output_names": gives}
                torch.onnx.export(program, f=path, external_data=False, verbose=False, **names)
            else:
                torch.export.save(program, path)
    except OSError:
        raise
    except Exception as error:
        raise InputError(f"cannot export the {type(half).__name__.lower()}: {describe_failure(error)}") from error
