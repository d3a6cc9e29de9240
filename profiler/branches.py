"""Trace a model whose control flow depends on its data, along the branch that the example takes."""

from collections import defaultdict, deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from inspect import currentframe
from typing import Any

from torch import nn
from torch.overrides import TorchFunctionMode

from profiler.example import Example

_QUESTIONS = {"__bool__", "__int__", "__float__", "__index__", "item", "tolist", "equal", "allclose", "is_nonzero"}


class _Answers(TorchFunctionMode):
    """First records what Python asks of tensors, then gives the same answers to a tracer that cannot know them."""

    def __init__(self) -> None:
        super().__init__()
        self.recording = True
        self.given: dict[tuple[object, ...], deque[Any]] = defaultdict(deque)

    def __torch_function__(self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if getattr(func, "__name__", "") not in _QUESTIONS:
            return func(*args, **kwargs or {})
        caller = getattr(currentframe(), "f_back", None)
        answers = self.given[func.__name__, caller and caller.f_code, caller and caller.f_lineno]
        if answers and not self.recording:
            return answers.popleft()
        answer = func(*args, **kwargs or {})
        if self.recording:
            answers.append(answer)
        return answer


@contextmanager
def following(model: nn.Module, example: Example) -> Iterator[None]:
    """Inside, the model's forward pass takes the branches that it takes on the example."""
    answers = _Answers()
    with answers:
        example.run(model)
    answers.recording = False

    # Hooks, so that the mode is the innermost one and sees only the model's own questions.
    def enter(*_: Any) -> None:
        answers.__enter__()

    with (
        model.register_forward_pre_hook(enter),
        model.register_forward_hook(lambda *_: answers.__exit__(None, None, None), always_call=True),
    ):
        yield


def advice(line: str) -> str:
    return (
        f"control flow depends on the data at {line}, so no one graph holds for all inputs. "
        "To cut inside the model, write the branch with torch.cond or torch.where"
    )
