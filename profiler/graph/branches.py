"""Trace a model that branches on its data, along the branch that its example takes.

Up to the first call whose outcome Python could see, the graph holds for all inputs. That call is the branch point.
To find it, the model's own code is followed call by call, with note of which tensors hold data from its input.

The code is run three times: for real, by the tracer, and by a tail. Each run names a call and a tensor alike, so what
one learns applies to the others.
"""

import dis
import math
import sys
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from types import FrameType
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import torch
from torch import nn
from torch.overrides import TorchFunctionMode
from torch.utils import _pytree as pytree

from profiler.calls.example import Example, evaluating, seeded, tensors_in
from profiler.graph.op_costs import RANDOM, SHAPE_ARGUMENT

_TORCH = str(Path(torch.__file__).parent)
_SHAPE_ONLY = SHAPE_ARGUMENT | {"to": 1}
_ABOUT_SHAPE = {"shape", "size", "dim", "ndim", "numel", "dtype", "device"}

# The calls by which Python reads a tensor's values.
VALUE_READS = {
    *("__bool__", "__int__", "__float__", "__index__", "__contains__"),
    *("item", "tolist", "equal", "allclose", "is_nonzero"),
}


class Call(NamedTuple):
    name: str
    file: str
    line: int
    on_data: bool
    repeat: int


Origin = tuple[Call | None, int]  # the call that first put data in a tensor, or None for an input; and which result


class DataTracker(TorchFunctionMode):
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


@torch.library.custom_op("splitplan::pinned", mutates_args=())
def _pinned(tensor: torch.Tensor, shape: list[int]) -> torch.Tensor:
    """The tensor at the size that it had on the example. A graph is only counted and timed from here on."""
    result, count = tensor.new_zeros(shape), min(tensor.numel(), math.prod(shape))
    result.view(-1)[:count] = tensor.flatten()[:count]
    return result


_pinned.register_fake(lambda tensor, shape: tensor.new_empty(shape))


class Layout(NamedTuple):
    shape: tuple[int, ...]
    stride: tuple[int, ...]
    dtype: torch.dtype

    @classmethod
    def of(cls, tensor: torch.Tensor) -> "Layout":
        return cls(tuple(tensor.shape), tensor.stride() if tensor.layout == torch.strided else (), tensor.dtype)


@dataclass(frozen=True)
class CallRecord:
    """What a call on data gave. Unless it is `fresh` or `returns` an argument, it made a view or read a size."""

    layouts: list[Layout]
    fresh: Any = None  # the structure of a result that is nothing but new tensors
    returns: int | None = None  # the tensor argument that came back, changed in place or not at all
    view_by_data: bool = False  # as in x[i], where i is a tensor


@dataclass(frozen=True)
class BranchPoint:
    """All that a tail needs to pick up the model's own code at `call`."""

    call: Call
    steps: dict[Call, CallRecord]
    inputs: list[Layout]
    live: list[Origin]  # the tensors from before it that the code may read after it


class BranchRecording(DataTracker):
    """Records, in a real run, the values that Python reads from tensors, and what each call on data gives."""

    def __init__(self, inputs: list[torch.Tensor]) -> None:
        super().__init__(inputs)
        self.inputs = [Layout.of(tensor) for tensor in inputs]
        self.values: dict[Call, Any] = {}
        self.shapes: dict[Call, list[list[int]]] = {}
        self.steps: dict[Call, CallRecord] = {}
        self.last_read: dict[Origin, int] = {}  # as a position in `steps`

    @property
    def depend_on_input(self) -> bool:
        """A read of a fixed mask, say, gives the same for all inputs."""
        return any(call.on_data for call in self.values)

    def handle(self, call: Call, run: "partial[Any]", read: list[torch.Tensor]) -> Any:
        arguments = tensors_in((run.args, run.keywords))
        before, sources = [Layout.of(tensor) for tensor in arguments], self.origins_of(read)
        result = run()
        self.shapes[call] = [list(tensor.shape) for tensor in tensors_in(result)]
        if call.name in VALUE_READS:
            self.values[call] = result
        if call.on_data:
            if tensors_in(result) or call.name in (*VALUE_READS, "__setitem__"):
                self.last_read.update(dict.fromkeys(sources, len(self.steps)))
            step = self.steps[call] = self._step(result, arguments, before, sources)
            self.note(call, run, result, step.fresh is not None)
        return result

    def _step(
        self, result: Any, arguments: list[torch.Tensor], before: list[Layout], sources: list[Origin]
    ) -> CallRecord:
        results = tensors_in(result)
        layouts = [Layout.of(tensor) for tensor in results]
        for index, argument in enumerate(arguments):
            if argument is result and layouts == [before[index]]:
                return CallRecord(layouts, returns=index)
        new = {id(storage(tensor)) for tensor in results} - {id(storage(tensor)) for tensor in arguments}
        if results and len(new) == len(pytree.tree_leaves(result)):
            return CallRecord(layouts, fresh=pytree.tree_structure(result))
        return CallRecord(layouts, view_by_data=bool(results) and not set(sources) <= set(self.origins_of(results)))


class BranchReplay(DataTracker):
    """Gives a tracer the values that it cannot know. With `pin_sizes`, also the sizes that depend on the data."""

    def __init__(self, recording: BranchRecording, inputs: list[torch.Tensor], pin_sizes: bool) -> None:
        super().__init__(inputs)
        self._answers, self._pin_sizes = recording, pin_sizes
        self._tensors: dict[Origin, torch.Tensor] = {(None, index): tensor for index, tensor in enumerate(inputs)}
        self.branch_point: BranchPoint | None = None
        self.live: list[torch.Tensor] = []

    def handle(self, call: Call, run: "partial[Any]", read: list[torch.Tensor]) -> Any:
        recording = self._answers
        step = recording.steps.get(call)
        result = recording.values[call] if call in recording.values else run()
        if self._pin_sizes:
            sized = not all(isinstance(size, int) for tensor in tensors_in(result) for size in tensor.shape)
            if step and self.branch_point is None and (sized or call in recording.values or step.view_by_data):
                self._mark_branch_point(call)
            if sized and call in recording.shapes:
                shapes = iter(recording.shapes[call])
                result = pytree.tree_map_only(torch.Tensor, lambda tensor: _pinned(tensor, next(shapes)), result)
        if call.on_data:
            self._tensors |= self.note(call, run, result, step is not None and step.fresh is not None)
        return result

    def _mark_branch_point(self, call: Call) -> None:
        recording = self._answers
        position, named = list(recording.steps).index(call), set(self.origins_of(list(variables_still_named())))
        live = [each for each in self._tensors if each in named or recording.last_read.get(each, -1) >= position]
        self.live = [self._tensors[origin].clone() for origin in live]  # as they are now, before later writes
        self.branch_point = BranchPoint(call, dict(list(recording.steps.items())[:position]), recording.inputs, live)


def record(model: nn.Module, example: Example) -> BranchRecording:
    given = example.copy()
    recording = BranchRecording(given.tensors)
    with evaluating(model), seeded(), recording:
        result = model(*given.args, **given.kwargs)
    recording.last_read.update(dict.fromkeys(recording.origins_of(result), len(recording.steps)))
    return recording


@contextmanager
def replaying(model: nn.Module, recording: BranchRecording, pin_sizes: bool) -> Iterator[list[BranchReplay]]:
    """Inside, the model takes the branches that it took in `recording`. The list gets an entry for each pass."""
    passes: list[BranchReplay] = []

    # Hooks, so that the mode is the innermost one and sees only the model's own reads.
    def enter(_: nn.Module, args: Any, kwargs: Any) -> None:
        passes.append(BranchReplay(recording, tensors_in((args, kwargs)), pin_sizes))
        passes[-1].__enter__()

    with (
        model.register_forward_pre_hook(enter, with_kwargs=True),
        model.register_forward_hook(lambda *_: passes[-1].__exit__(None, None, None), always_call=True),
    ):
        yield passes


def advice(line: str) -> str:
    return (
        f"control flow depends on the data at {line}, so no one graph holds for all inputs from there on. "
        "To cut later, or to export, write the branch with torch.cond or torch.where"
    )
