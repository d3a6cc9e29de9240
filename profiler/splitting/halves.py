"""The two halves of a model at a cut: `tail(*head(x))` is `model(x)`."""

import copy
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import torch
from torch import nn
from torch.utils import _pytree as pytree

from profiler.calling.example import Example, dtype_name, run_checked, tensors_in
from profiler.calling.model_state import evaluating
from profiler.encodings.codec import Codec, Part, check_encoding
from profiler.encodings.normalization import Normalization
from profiler.graph.cuts import crossing_flows, find_head, offered_heads
from profiler.graph.network import Network
from splitcore.errors import InputError


class Head(nn.Module):
    """Takes the model's inputs; returns the tuple of tensors that cross the cut."""

    def __init__(self, body: nn.Module, example: Example, codecs: list[Codec] | None) -> None:
        super().__init__()
        self.body, self.codecs = body, codecs
        self.parts = [Part(tuple(tensor.shape), tensor.dtype) for tensor in example.tensors]
        self.keywords = list(example.kwargs)
        self.settings = [leaf for leaf in example.leaves if not isinstance(leaf, torch.Tensor)]

    def forward(self, *args: Any, **kwargs: Any) -> tuple[Any, ...]:
        if kwargs.keys() != set(self.keywords):
            raise InputError(f"the head takes the keyword inputs {self.keywords}, as in the example it was split with")
        given = Example(args, {name: kwargs[name] for name in self.keywords})
        if [leaf for leaf in given.leaves if not isinstance(leaf, torch.Tensor)] != self.settings:
            raise InputError(f"the head was split with the fixed arguments {self.settings}; split again for others")
        check_tensors("the head", given.tensors, self.parts)
        results = self.body(*given.tensors)
        if self.codecs is None:  # the last cut: these are the model's results, and stay on the device
            return tuple(results)
        return tuple(part for codec, tensor in zip(self.codecs, results, strict=True) for part in codec.encode(tensor))


class Tail(nn.Module):
    """Takes what the head returns; returns what the model returns."""

    def __init__(self, body: nn.Module, out_spec: Any, codecs: list[Codec] | None) -> None:
        super().__init__()
        self.body, self.out_spec, self.codecs = body, out_spec, codecs
        self.parts = [part for codec in codecs or [] for part in codec.parts]

    def forward(self, *payload: Any) -> Any:
        if self.codecs is not None:
            check_tensors("the tail", payload, self.parts)
            remaining = iter(payload)
            payload = self.body(*[codec.decode(remaining) for codec in self.codecs])
        return pytree.tree_unflatten(list(payload), self.out_spec)


def check_tensors(taker: str, tensors: Sequence[Any], parts: Sequence[Part]) -> None:
    """The graph has its example's sizes built in, so other sizes could give a wrong answer without failing."""
    if len(tensors) != len(parts):
        raise InputError(f"{taker} takes {len(parts)} tensors, not {len(tensors)}")
    for tensor, part in zip(tensors, parts, strict=True):
        fits = tuple(tensor.shape) == part.shape if part.static else tensor.dim() == len(part.shape)
        if not fits or tensor.dtype != part.dtype:
            wanted, found = (f"{dtype_name(each.dtype)} {list(each.shape)}" for each in (part, tensor))
            raise InputError(f"{taker} takes {wanted}, as in the example it was split with, not {found}")


class Positional(nn.Module):
    """A model as a function from its input tensors to a tuple that holds its result."""

    def __init__(self, model: nn.Module, example: Example) -> None:
        super().__init__()
        self.model, self.example = model, example

    def forward(self, *tensors: torch.Tensor) -> tuple[Any, ...]:
        remaining = iter(tensors)
        return (self.example.map(lambda _: next(remaining)).run(self.model),)


@contextmanager
def _without_fused_encoder() -> Iterator[None]:
    """nn.TransformerEncoder's shortcut zeroes padded positions; its plain path, which is traced, does not."""
    before = torch.backends.mha.get_fastpath_enabled()
    torch.backends.mha.set_fastpath_enabled(False)
    try:
        yield
    finally:
        torch.backends.mha.set_fastpath_enabled(before)


class Splitter:
    """Traces a model once, then splits it at any cut. The halves share one copy of the weights.

    Args:
        model: It is left as it was.
        example: Its inputs, as for `profile`. The halves take inputs of these shapes only.
        kwargs: Keyword inputs beside positional ones.
        encoding: How floating-point tensors cross the cut: "float32", "float16" or "int8".
        image: As for `profile`.
    """

    def __init__(
        self,
        model: nn.Module,
        example: Any,
        *,
        kwargs: Mapping[str, Any] | None = None,
        encoding: str = "float32",
        image: Normalization | bool | None = None,
    ) -> None:
        self.example = Example.of(example, kwargs)
        with evaluating(model):
            torch.default_generator.manual_seed(0)
            with _without_fused_encoder():
                self.expected = run_checked(model, self.example)
            self.network = Network(model, self.example, encoding, image)
            # With a branch on the data only the model itself is right for every input.
            self.whole = Positional(copy.deepcopy(model), self.example) if self.network.captured.branch else None

    @property
    def cuts(self) -> list[str]:
        """The names of the cuts on offer, from `input` to all on the device."""
        return list(offered_heads(self.network))

    def split(self, cut: str, encoding: str | None = None) -> tuple[Head, Tail]:
        """Split, without running the halves.

        Args:
            cut: As for `profiler.split`.
            encoding: In place of the splitter's own.

        Returns:
            `head` and `tail`.
        """
        check_encoding(encoding := encoding or self.network.encoding)
        network, captured = self.network, self.network.captured
        head = find_head(network, cut)
        # Another branch may return another structure, so the whole model's result is passed on as one piece.
        out_spec = pytree.tree_structure(0) if self.whole else captured.out_spec
        if len(head) == len(network.groups):
            body = self.whole or network.module(captured.inputs, captured.outputs)
            return Head(body, self.example, None).eval(), Tail(nn.Identity(), out_spec, None).eval()
        crossing = [network.tensors[index] for index in crossing_flows(network, head)]
        codecs = [replace(network.codec(node), encoding=encoding) for node in crossing]
        return (
            Head(network.module(captured.inputs, crossing), self.example, codecs).eval(),
            Tail(self.whole or network.module(crossing, captured.outputs), out_spec, codecs).eval(),
        )

    def checked_split(self, cut: str) -> tuple[Head, Tail]:
        """Split, and in float32 run the halves on the example.

        Args:
            cut: As for `profiler.split`.

        Returns:
            `head` and `tail`.

        Raises:
            InputError: They do not give the model's output.
        """
        head, tail = self.split(cut)
        if self.network.encoding == "float32":
            with evaluating(head):
                torch.default_generator.manual_seed(0)
                try:
                    found = tensors_in(tail(*self.example.run(head)))
                    torch.testing.assert_close(found, tensors_in(self.expected), rtol=1e-2, atol=1e-2, equal_nan=True)
                except (AssertionError, RuntimeError) as error:
                    cause = "it may keep state between calls, or read raw strides"
                    raise InputError(f"the halves at {cut!r} do not give the model's output; {cause}") from error
        return head, tail


def split(
    model: nn.Module,
    example: Any,
    cut: str,
    *,
    kwargs: Mapping[str, Any] | None = None,
    encoding: str = "float32",
    image: Normalization | bool | None = None,
) -> tuple[Head, Tail]:
    """Split a model in two. The halves behave as the model does in evaluation mode.

    Args:
        model: It is left as it was.
        example: Its inputs, as for `profile`. The halves take inputs of these shapes only.
        cut: The name of a cut in its profile, a module's name, or several of those joined by +.
        kwargs: Keyword inputs beside positional ones.
        encoding: How floating-point tensors cross the cut: "float32", "float16" or "int8".
        image: As for `profile`.

    Returns:
        `head` and `tail`, such that `tail(*head(x))` is `model(x)`. Each holds a copy of only its own weights.

    Raises:
        InputError: There is no such cut, or the halves do not give the model's output in float32.
    """
    return Splitter(model, example, kwargs=kwargs, encoding=encoding, image=image).checked_split(cut)
