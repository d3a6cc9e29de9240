"""Follow a model's own code, call by call, knowing which tensors hold data from its input.

The code is run in three ways: for real, by the tracer, and by a tail. Each names a call and a tensor alike, so what
one run learns applies to the others.
"""

import dis
import sys
from collections import Counter
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from types import FrameType
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import torch
from torch.overrides import TorchFunctionMode

from profiler.calling.example import tensors_in
from profiler.graph.op_costs import RANDOM, SHAPE_ARGUMENT

_TORCH = str(Path(torch.__file__).parent)
_SHAPE_ONLY = SHAPE_ARGUMENT | {"to": 1}
_ABOUT_SHAPE = {"shape", "size", "dim", "ndim", "numel", "dtype", "device"}


class Call(NamedTuple):
    name: str
    file: str
    line: int
    on_data: bool
    repeat: int


Origin = tuple[Call | None, int]  # the call that first put data in a tensor, or None for an input; and which result


class Following(TorchFunctionMode):
    """Tensors are known by their storage, so that views and in-place writes are followed too."""

    def __init__(self, inputs: list[torch.Tensor]) -> None:
        super().__init__()
        self._calls: Counter[tuple[str, str, int, bool]] = Counter()
        self.origins: WeakKeyDictionary[Any, Origin] = WeakKeyDictionary()
        for index, tensor in enumerate(inputs):
            self.origins[storage(tensor)] = None, index

    def __torch_function__(self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, caller = getattr(func, "__name__", ""), sys._getframe(1)
        while caller.f_back and caller.f_code.co_filename == torch.overrides.__file__:
            caller = caller.f_back
        read = tensors_in(([arg for index, arg in enumerate(args) if index != _SHAPE_ONLY.get(name)], kwargs))
        place = name, Path(caller.f_code.co_filename).name, caller.f_lineno, bool(self.origins_of(read))
        place = (*place[:3], True) if name.startswith(RANDOM) else place
        self._calls[place] += 1
        return self.handle(Call(*place, self._calls[place]), partial(func, *args, **kwargs or {}), read)

    def handle(self, call: Call, run: "partial[Any]", read: list[torch.Tensor]) -> Any:
        raise NotImplementedError

    def origins_of(self, tensors: Any) -> list[Origin]:
        return [self.origins[storage(tensor)] for tensor in tensors_in(tensors) if storage(tensor) in self.origins]

    def note(self, call: Call, run: "partial[Any]", result: Any, fresh: bool) -> dict[Origin, torch.Tensor]:
        """Mark what a call on data wrote. Returns the tensors that held no data before, whole."""
        found: dict[Origin, torch.Tensor] = {}
        for index, tensor in enumerate(tensors_in(run.args[0] if call.name == "__setitem__" else result)):
            if storage(tensor) not in self.origins:
                self.origins[storage(tensor)] = call, index
                found[call, index] = tensor if fresh or tensor._base is None else tensor._base
        return found


def storage(tensor: torch.Tensor) -> Any:
    return tensor.untyped_storage() if tensor.layout == torch.strided else tensor.values().untyped_storage()


def variables_still_named() -> Iterator[Any]:
    """The local variables that the model's running functions mention further down, on whichever branch."""
    frame: FrameType | None = sys._getframe(1)
    while frame and not frame.f_code.co_filename.startswith(str(Path(_TORCH, "export"))):
        if not frame.f_code.co_filename.startswith((_TORCH, str(Path(__file__).parent))):
            later = [each for each in dis.get_instructions(frame.f_code) if each.offset > frame.f_lasti]
            for load, then in zip(later, later[1:], strict=False):  # noqa: RUF007
                if "LOAD_FAST" in load.opname or load.opname == "LOAD_DEREF":
                    names = list(load.argval) if isinstance(load.argval, tuple) else [load.argval]
                    if then.opname in ("LOAD_ATTR", "LOAD_METHOD") and then.argval in _ABOUT_SHAPE:
                        names.pop()
                    yield from (frame.f_locals.get(name) for name in names)
        frame = frame.f_back
