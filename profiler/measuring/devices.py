"""Run on another device without disturbing the model, and time it there without stalling it."""

import copy
import time
from typing import Any, TypeVar

import torch
from torch import fx, nn

M = TypeVar("M", bound=nn.Module)


def moved(module: M, device: torch.device) -> M:
    """A copy on that device, or the module itself if it is there. `module.to` would move weights that others share."""
    held = [*module.parameters(), *module.buffers()]
    if all(each == device for each in (*(tensor.device for tensor in held), *_devices_in_graphs(module))):
        return module
    module = copy.deepcopy(module).to(device)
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
