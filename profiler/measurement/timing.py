"""Time a model on this host or on its accelerator: whole, and layer by layer."""

import copy
import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np
import torch
from torch import fx, nn

from profiler.calls.caches import is_cache, map_cache
from profiler.calls.example import Example
from profiler.calls.silence import quietly
from profiler.graph.network import TracedNetwork
from profiler.halves.onnx_stages import run_stages
from profiler.halves.onnx_tails import OnnxTails
from profiler.measurement.hosts import describe_processor
from splitcore.errors import InputError
from splitcore.profile import Host, Timing

M = TypeVar("M", bound=nn.Module)

REST_S = 0.05  # long enough for thread pools to stop spinning, and for cores to sleep

_WARM_UPS, _FEWEST_PASSES, _MOST_PASSES = 3, 7, 300
_SAMPLING_S, _RESTED_PASSES = 1.0, 15


def time_network(model: nn.Module, network: TracedNetwork, device: torch.device) -> Timing:
    passes = _time_layers(network, one_pass := _layer_pass(network, device))
    cold_ms = rested_ms(lambda: sum(one_pass())) / network.batch
    whole = time_model(model, network.captured.example, device, _SAMPLING_S)
    layer_sum_ms = sum(layer.time_ms or 0 for layer in network.layers)
    median_ms, iqr_ms = (each_s * 1e3 / network.batch for each_s in (whole.median, whole.iqr))
    return Timing(model_ms=median_ms, model_iqr_ms=iqr_ms, layer_sum_ms=layer_sum_ms, passes=passes, rested_ms=cold_ms)


def time_layers(network: TracedNetwork, device: torch.device) -> int:
    """Fill in each layer's time, and return how many passes were timed."""
    return _time_layers(network, _layer_pass(network, device))


def time_stages(network: TracedNetwork, tails: OnnxTails) -> dict[str, float]:
    """Each layer's ms on onnxruntime, after a rest, as a server meets a lone request. Call `time_layers` first.

    onnxruntime fuses layers, so only its stages are timed. A stage's time is divided as its layers' times in torch are.
    """
    passes_ms: list[list[float]] = []

    def one_pass() -> float:
        values, stopwatch = tails.example(), Stopwatch(torch.device("cpu"))
        for stage in tails.stages:
            stopwatch.mark()
            run_stages([stage], [values])
            stopwatch.mark()
        passes_ms.append(stopwatch.spans_ms())
        return sum(passes_ms[-1])

    one_pass()
    whole_ms, stages_ms = rested_ms(one_pass) / network.batch, np.median(passes_ms[1:], axis=0)
    found: dict[str, float] = {}
    for (start, end), share in zip(pairwise(tails.heads), stages_ms / stages_ms.sum(), strict=True):
        own = {layer.name: layer.time_ms or 1e-9 for layer in network.layers if layer.name in end - start}
        found |= {name: float(whole_ms * share * time_ms / sum(own.values())) for name, time_ms in own.items()}
    return found


def time_model(model: nn.Module, example: Example, device: torch.device, sampling_s: float = _SAMPLING_S) -> Any:
    """The whole model's time, as a torch.utils.benchmark Measurement. Call inside `evaluating(model)`."""
    if any(tensor.device != device for tensor in example.tensors):
        model = moved(model, device)
    inputs = example.copy().map_all(lambda tensor: tensor.to(device))
    has_cache = any(map(is_cache, inputs.leaves))

    def infer() -> None:
        given = inputs.map_caches(lambda cache: map_cache(cache, torch.detach)) if has_cache else inputs  # or it grows
        model(*given.args, **given.kwargs)
        synchronise(device)

    for _ in range(_WARM_UPS):
        infer()
    with quietly():  # importing it complains about CUDA
        from torch.utils.benchmark import Timer
    timer = Timer("infer()", globals={"infer": infer}, num_threads=torch.get_num_threads())
    return timer.blocked_autorange(min_run_time=sampling_s)


def rested_ms(timed_ms: Callable[[], float]) -> float:
    """The median of several times, each taken after a rest. A slow model gets fewer."""
    found: list[float] = []
    while len(found) < _RESTED_PASSES and (len(found) < _WARM_UPS or sum(found) < 1e3 * _SAMPLING_S):
        time.sleep(min(REST_S, _SAMPLING_S / _RESTED_PASSES))
        found.append(timed_ms())
    return float(np.median(found))


def _time_layers(network: TracedNetwork, one_pass: Callable[[], list[float]]) -> int:
    warm_ms = [sum(one_pass()) for _ in range(_WARM_UPS)]
    passes = int(np.clip(_SAMPLING_S * 1e3 / min(warm_ms), _FEWEST_PASSES, _MOST_PASSES))
    low, median, high = np.percentile([one_pass() for _ in range(passes)], [25, 50, 75], axis=0)
    for layer, time_ms, spread_ms in zip(network.layers, median, high - low, strict=True):
        layer.time_ms, layer.time_iqr_ms = time_ms / network.batch, spread_ms / network.batch
    return passes


def _layer_pass(network: TracedNetwork, device: torch.device) -> Callable[[], list[float]]:
    """Runs the layers in order. Repeating one on its own would keep its weights in the cache, as no inference does."""
    steps = []
    for group in network.groups.values():
        reads, writes = list(group.reads), network.outputs_of(group)
        steps.append((moved(network.module(reads, writes), device).forward, reads, writes))
    last_reader = {node: index for index, (_, reads, _) in enumerate(steps) for node in reads}
    example = network.captured.example
    inputs = dict(zip(network.captured.inputs, (tensor.to(device) for tensor in example.tensors), strict=True))

    @torch.no_grad()
    def one_pass() -> list[float]:
        values, stopwatch = dict(inputs), Stopwatch(device)
        for index, (forward, reads, writes) in enumerate(steps):
            arguments = [values.pop(node) if last_reader[node] == index else values[node] for node in reads]
            stopwatch.mark()
            results = forward(*arguments)
            stopwatch.mark()
            values.update(zip(writes, results, strict=True))
        return stopwatch.spans_ms()

    return one_pass


def moved(module: M, device: torch.device, copies: dict[int, torch.Tensor] | None = None) -> M:
    """A copy on that device, or the module itself if it is there. `module.to` would move weights that others share.

    Modules that are moved with the same `copies` share their weights there too.
    """
    held = [*module.parameters(), *module.buffers()]
    if all(each == device for each in (*(tensor.device for tensor in held), *_devices_in_graphs(module))):
        return module
    copies = {} if copies is None else copies
    for weight in (weight for weight in held if id(weight) not in copies):
        there = weight.detach().to(device)
        copies[id(weight)] = nn.Parameter(there, requires_grad=False) if isinstance(weight, nn.Parameter) else there
    module = copy.deepcopy(module, dict(copies))
    for part in module.modules():
        vars(part).update({name: value.to(device) for name, value in vars(part).items() if torch.is_tensor(value)})
        if isinstance(part, fx.GraphModule):  # tracing fixes the device on which ops such as `zeros` make their tensors
            for node in part.graph.nodes:
                if node.kwargs.get("device") is not None:
                    node.update_kwarg("device", device)
                if node.target is torch.ops.aten.to.device:
                    node.update_arg(1, device)
            part.recompile()
    return module


def _devices_in_graphs(module: nn.Module) -> list[torch.device]:
    nodes = (node for part in module.modules() if isinstance(part, fx.GraphModule) for node in part.graph.nodes)
    named: Any = (
        node.args[1] if node.target is torch.ops.aten.to.device else node.kwargs.get("device") for node in nodes
    )
    return [torch.device(name) for name in named if name is not None]


def synchronise(device: torch.device) -> None:
    if _is_asynchronous(device):
        torch.accelerator.synchronize(device)


def _is_asynchronous(device: torch.device) -> bool:
    return device.type not in ("cpu", "meta")


class Stopwatch:
    """An accelerator notes the marks in its own queue and is waited for once, as in a real inference."""

    def __init__(self, device: torch.device) -> None:
        self._device = device
        self._marks: list[Any] = []
        self._stream = torch.accelerator.current_stream(device) if _is_asynchronous(device) else None

    def mark(self) -> None:
        if self._stream is None:
            self._marks.append(time.perf_counter())
        else:
            self._marks.append(torch.Event(self._device, enable_timing=True))
            self._marks[-1].record(self._stream)

    def spans_ms(self) -> list[float]:
        """From the first mark to the second, from the third to the fourth, and so on."""
        synchronise(self._device)
        pairs = zip(self._marks[::2], self._marks[1::2], strict=True)
        return [(end - start) * 1e3 if self._stream is None else start.elapsed_time(end) for start, end in pairs]


def find_device(name: str) -> torch.device:
    try:
        device = torch.device(name)
        if device.type != "meta":
            return torch.empty(0, device=device).device
    except (RuntimeError, AssertionError, ImportError):
        pass
    raise InputError(f"the device {name!r} is not available here; use cpu, or cuda or mps where torch has them")


@contextmanager
def using_threads(threads: int | None) -> Iterator[None]:
    before = torch.get_num_threads()
    if threads is not None and not 1 <= threads <= 4096:
        raise InputError(f"threads must be from 1 to 4096, found {threads}")
    torch.set_num_threads(threads or before)
    try:
        yield
    finally:
        torch.set_num_threads(before)


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def describe_host(device: torch.device) -> Host:
    host = describe_processor()
    host.torch, host.device, host.threads = str(torch.__version__), str(device), torch.get_num_threads()
    if device.type == "cuda":
        host.processor = torch.cuda.get_device_name(device)
    return host
