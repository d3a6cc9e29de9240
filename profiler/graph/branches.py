"""Trace a model that branches on a tensor's value, along the branch that the example takes."""

from collections import defaultdict, deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from inspect import currentframe
from typing import Any

import torch
from torch import nn
from torch.overrides import TorchFunctionMode

from profiler.calling.example import Example, tensors_in
from profiler.calling.model_state import evaluating

_QUESTIONS = {"__bool__", "__int__", "__float__", "__index__", "item", "tolist", "equal", "allclose", "is_nonzero"}


class Answers(TorchFunctionMode):
    """First records what Python asks of tensors, then gives the same answers to a tracer that cannot know them."""

    def __init__(self, inputs: list[torch.Tensor]) -> None:
        super().__init__()
        self.recording = True
        self.depend_on_input = False  # a question about a fixed mask, say, has one answer for all inputs
        self._given: dict[tuple[object, ...], deque[Any]] = defaultdict(deque)
        # By storage, so that views count. Holding the tensors keeps their addresses from being reused.
        self._from_input = {_storage(tensor): tensor for tensor in inputs}

    def __torch_function__(self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, caller = getattr(func, "__name__", ""), getattr(currentframe(), "f_back", None)
        place = name, caller and caller.f_code, caller and caller.f_lineno
        if not self.recording:
            return self._given[place].popleft() if self._given.get(place) else func(*args, **kwargs or {})
        result = func(*args, **kwargs or {})
        from_input = any(_storage(tensor) in self._from_input for tensor in tensors_in((args, kwargs)))
        if name in _QUESTIONS:
            self._given[place].append(result)
            self.depend_on_input |= from_input
        elif from_input or name.startswith(("rand", "normal", "bernoulli")):
            written = args[0] if name == "__setitem__" else result
            self._from_input.update((_storage(tensor), tensor) for tensor in tensors_in(written))
        return result


def _storage(tensor: torch.Tensor) -> int:
    return tensor.untyped_storage().data_ptr()


@contextmanager
def following(model: nn.Module, example: Example) -> Iterator[Answers]:
    """Inside, the model's forward pass takes the branches that it takes on the example."""
    given = example.copy()
    answers = Answers(given.tensors)
    with evaluating(model), answers:
        model(*given.args, **given.kwargs)
    answers.recording = False

    # Hooks, so that the mode is the innermost one and sees only the model's own questions.
    def enter(*_: Any) -> None:
        answers.__enter__()

    with (
        model.register_forward_pre_hook(enter),
        model.register_forward_hook(lambda *_: answers.__exit__(None, None, None), always_call=True),
    ):
        yield answers


def advice(line: str) -> str:
    return (
        f"control flow depends on the data at {line}, so no one graph holds for all inputs. "
        "To cut inside the model, write the branch with torch.cond or torch.where"
    )
