"""Save the two halves as .pt2 or ONNX files."""

import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import nn

from profiler.bottlenecks.bottleneck import Bottleneck
from profiler.calls.caches import split_cache
from profiler.calls.example import Example, evaluating, tensors_in
from profiler.encodings.normalization import Normalization
from profiler.encodings.packing import PACKING_FILE, packing_file
from profiler.graph import branches
from profiler.graph.network import crossing_nodes, find_head
from profiler.halves.exportable import CACHE, ExportableHalves, with_fixed_sizes, with_free_sizes
from profiler.halves.file_formats import HalfFile, staging
from profiler.halves.splitter import Splitter
from splitcore.engines import has_onnx_extra
from splitcore.errors import InputError, InputWarning, unknown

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
    bottlenecks: Sequence[Bottleneck] = (),
) -> tuple[Path, Path]:
    """Save the two halves, with the encoding built in. Neither is written unless both load and answer alike.

    An encoding that ends in a coder of bytes also writes packing.safetensors, for `Packing.load`.

    Args:
        model: It is left as it was.
        example: Its inputs, as for `profile`.
        cut: As for `split`.
        folder: Where `head` and `tail` go.
        file_format: "pt2", or "onnx" with the extra of that name.
        kwargs: Keyword inputs beside positional ones.
        encoding: As for `split`.
        image: As for `profile`.
        bottlenecks: As for `split`.

    Returns:
        The paths of the head and the tail.

    Raises:
        InputError: The model cannot be split there, branches on its data, or has an op that the format lacks.
    """
    if file_format not in FORMATS:
        raise unknown("format", file_format, FORMATS)
    if file_format == "onnx":
        check_can_write_onnx()
    splitter = Splitter(model, example, kwargs=kwargs, encoding=encoding, image=image, bottlenecks=bottlenecks)
    network, captured = splitter.network, splitter.network.captured
    if captured.branch:
        raise InputError(f"a file cannot hold the model's own code, which it needs: {branches.advice(captured.branch)}")
    head, tail = splitter.split(cut)
    examples = [given for given, _ in splitter.trials]
    dtypes = network.dtypes | ({torch.float16} if encoding == "float16" else set())
    head_name, tail_name = f"head.{file_format}", f"tail.{file_format}"
    with staging(Path(folder), stale={PACKING_FILE}) as scratch:
        paths = scratch / head_name, scratch / tail_name
        try:
            with evaluating(model):
                halves = head.resizable.need(), tail.resizable.get()
                exportable = with_free_sizes(splitter.dynamic_trace.need(), *halves, examples)
            _write(exportable, paths, dtypes, network.dtypes)
        except InputError as reason:
            if captured.cache:
                raise InputError(f"the files would answer for the example's cache alone: {reason}") from None
            crossing = crossing_nodes(network, find_head(network, cut))
            nodes = captured.output_nodes if tail.codecs is None else crossing
            exportable = with_fixed_sizes(head, tail, tensors_in([node.meta["val"] for node in nodes]), examples)
            _write(exportable, paths, dtypes, network.dtypes)
            warnings.warn(f"the files take the example's sizes only: {reason}", InputWarning, 2)
        if head.packing:
            (scratch / PACKING_FILE).write_bytes(packing_file(head.packing))
    if captured.cache_leaves and split_cache(splitter.example.kwargs)[1] is None:
        advice = "For files that decode step by step, give an example with a filled cache, or --cached-tokens"
        warnings.warn(f"the files keep no cache. {advice}", InputWarning, 2)
    return Path(folder, head_name), Path(folder, tail_name)


def check_can_write_onnx() -> None:
    if not has_onnx_extra():
        raise InputError('ONNX needs the onnx extra: pip install ".[onnx]" in a clone of splitplan')


def _write(halves: ExportableHalves, paths: tuple[Path, Path], sent: set[torch.dtype], inner: set[torch.dtype]) -> None:
    """`sent` and `inner` are the dtypes whose rounding is forgiven in the payload and in the result."""
    first, second = paths
    with torch.no_grad():
        given, (payload, payload_dims) = halves.traced.given, halves.tail_example()
        names = _names(given, given.run(halves.head), "input", "cut")
        head = HalfFile("head", halves.head, given, halves.head_dims, first, names)
        names = _names(payload, payload.run(halves.tail), "cut", "output")
        tail = HalfFile("tail", halves.tail, payload, payload_dims, second, names)
        for trial in halves.trials:
            tail.check(trial.for_tail(head.check(trial.given, sent, rounded=True)), inner)
    for path, half in zip(paths, (head, tail), strict=True):
        if half.libraries:
            libraries = " and ".join(sorted(half.libraries))
            warnings.warn(f"{path.name} has ops of {libraries}; import that before loading it", InputWarning, 3)


def _names(given: Example, result: Any, takes: str, gives: str) -> list[list[str]]:
    kept = len(cache) if isinstance(cache := given.kwargs.get(CACHE), list) else 0
    sides = (takes, "cache", len(given.tensors)), (gives, "new_cache", len(tensors_in(result)))
    return [
        [f"{main}_{index}" for index in range(count - kept)] + [f"{cached}_{index}" for index in range(kept)]
        for main, cached, count in sides
    ]
