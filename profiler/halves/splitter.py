"""The two halves of a model at a cut: `tail(*head(x))` is `model(x)`."""

import copy
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import cached_property, partial
from typing import Any

from torch import nn
from torch.utils import _pytree as pytree

from profiler.bottlenecks.bottleneck import Bottleneck
from profiler.calls.caches import is_cache
from profiler.calls.example import Example, describe_failure, evaluating, run_checked, seeded
from profiler.calls.results import difference, varied
from profiler.calls.statefulness import state_in_answer
from profiler.codec_registry import CASTS, find_codec
from profiler.encodings.codecs import Codec
from profiler.encodings.normalization import Normalization
from profiler.graph.network import TracedNetwork, crossing_nodes, find_head, offered_heads
from profiler.halves.branching_tail import Positional, Resumed
from profiler.halves.lazy_tracing import Lazy, TraceSource, lazy_halves, traced_again
from profiler.halves.modules import Head, Tail
from profiler.halves.payloads import CodecTable, CutCodec
from profiler.inputs.pictures import Framing
from splitcore.errors import InputError


def split(
    model: nn.Module,
    example: Any,
    cut: str,
    *,
    kwargs: Mapping[str, Any] | None = None,
    encoding: str = "float32",
    image: Normalization | bool | None = None,
    bottlenecks: Sequence[Bottleneck] = (),
) -> tuple[Head, Tail]:
    """Split a model in two. The halves behave as the model does in evaluation mode.

    Args:
        model: It is left as it was.
        example: Its inputs, as for `profile`.
        cut: The name of a cut in its profile, a module's name, or several of those joined by +.
        kwargs: Keyword inputs beside positional ones.
        encoding: How tensors cross the cut: "float32", "float16", "int8", or another of a profile's, such as "webp-90".
        image: As for `profile`.
        bottlenecks: Needed for a learned encoding.

    Returns:
        `head` and `tail`, such that `tail(*head(x))` is `model(x)`. Each holds a copy of only its own weights.

    Raises:
        InputError: There is no such cut or encoding, or the halves do not give the model's output.
    """
    return Splitter(model, example, kwargs=kwargs, encoding=encoding, image=image, bottlenecks=bottlenecks).split(cut)


class Splitter:
    """Traces a model once, then splits it at any cut. The halves share one copy of the weights.

    Args:
        model: It is left as it was.
        example: Its inputs, as for `profile`.
        kwargs: Keyword inputs beside positional ones.
        encoding: As for `profiler.split`.
        image: As for `profile`.
        bottlenecks: Learned for this model. Their `names` are further encodings, each at its own cut.

    Raises:
        InputError: The model cannot be traced, or its answers depend on its earlier calls.
    """

    # What `Subject.splitter` knows of the model, for a bundle.
    framing: Framing | None = None
    weights: str | None = None

    def __init__(
        self,
        model: nn.Module,
        example: Any,
        *,
        kwargs: Mapping[str, Any] | None = None,
        encoding: str = "float32",
        image: Normalization | bool | None = None,
        bottlenecks: Sequence[Bottleneck] = (),
    ) -> None:
        find_codec(encoding)
        self.example, self.encoding = Example.of(example, kwargs), encoding
        with evaluating(model):
            self.example = self.example.copy()  # the caller may go on to fill its cache
            with seeded():
                self.expected = run_checked(model, self.example)
            self.network = TracedNetwork(model, self.example, encoding if encoding in CASTS else "float32", image)
            # Past a branch on the data only the model itself is right for every input.
            self.whole = Positional(copy.deepcopy(model), self.example) if self.network.captured.branch else None
        self.codec_table = CodecTable(self.network, bottlenecks)
        self.input_names = self.network.input_names
        self.trials = [(self.example, self.expected)]
        with suppress(InputError), seeded():  # a model may insist on, say, sorted indices
            self.trials.append((other := self._second_input(), run_checked(model, other)))
        self._check_state(model)
        self._model, self._checked = model, set[frozenset[str]]()
        self.dynamic_trace = Lazy(partial(traced_again, model, self.network))

    def _check_state(self, model: nn.Module) -> None:
        if name := state_in_answer(model, self.example, self.trials[-1][0], self.network.captured.changed_buffers):
            raise InputError(
                f"the model keeps a state between calls, in {name!r}, and its halves would not follow that. "
                "Let `forward` take the state as an input and return the new one"
            )

    def _second_input(self) -> Example:
        other, image = varied(self.example), self.network.image
        first, *rest = other.tensors
        return other.holding([image.to_floats(image.to_pixels(first)).to(first.dtype), *rest]) if image else other

    @cached_property
    def _source(self) -> TraceSource:
        return TraceSource(self._model, self.network, self.dynamic_trace)

    @property
    def cuts(self) -> list[str]:
        """The names of the cuts on offer, from `input` to all on the device."""
        return list(offered_heads(self.network))

    def split(self, cut: str, encoding: str | None = None) -> tuple[Head, Tail]:
        """Split. The first time, the cut is checked without compression, on the example and on a second input.

        Args:
            cut: As for `profiler.split`.
            encoding: In place of the splitter's own.

        Returns:
            `head` and `tail`.

        Raises:
            InputError: There is no such cut or encoding, or the halves do not give the model's output.
        """
        find_codec(encoding := encoding or self.encoding)
        if (head := find_head(self.network, cut)) not in self._checked:
            self._check(cut)
            self._checked.add(head)
        return self._halves(cut, encoding)

    def _halves(self, cut: str, encoding: str, pixels: bool = True) -> tuple[Head, Tail]:
        network, captured = self.network, self.network.captured
        head = find_head(network, cut)
        cut_codec: CutCodec | None = None
        second: nn.Module
        if len(head) == len(network.groups):
            first, second = self.whole or network.module(captured.inputs, captured.outputs), nn.Identity()
        else:
            crossing = crossing_nodes(network, head)
            plain = network.plain_codecs(crossing) if pixels else [Codec(network.part(node)) for node in crossing]
            cut_codec = self.codec_table.at(cut, encoding, plain)
            first = network.module(captured.inputs, crossing)
            if self.whole and captured.branch_point and head:
                second = Resumed(network.module(crossing, captured.live), self.whole, captured.branch_point)
            else:
                second = self.whole or network.module(crossing, captured.outputs)
        # Another branch may return another structure, so the whole model's result is passed on as one piece.
        out_spec = pytree.tree_structure(0) if self.whole else captured.out_spec
        has_cache = captured.cache_leaves or any(map(is_cache, self.example.leaves))
        cache_leaves = None if not has_cache else [] if self.whole else captured.cache_leaves
        lazy_head, lazy_tail = lazy_halves(self._source, cut, cut_codec, self.network, (first, second))
        codecs, packing = (cut_codec.codecs, cut_codec.packing) if cut_codec else (None, None)
        return (
            Head(first, self.example, codecs, lazy_head, cache_leaves, packing).eval(),
            Tail(second, out_spec, codecs, lazy_tail, cache_leaves, packing).eval(),
        )

    def _check(self, cut: str) -> None:
        head, tail = self._halves(cut, "float32", pixels=False)
        for example, expected in self.trials:
            try:
                with seeded():
                    fault = difference(tail(*example.run(head)), expected, self.network.dtypes)
            except InputError as error:
                fault = str(error)
            except Exception as error:
                fault = describe_failure(error)
            if fault:
                cause = "It may keep state between calls, or read raw strides"
                raise InputError(f"the halves at {cut!r} do not give the model's output: {fault}. {cause}")


class CountingSplitter(Splitter):
    """For counts, sizes and times alone, which hold for a model that keeps a state too."""

    def _check_state(self, model: nn.Module) -> None:
        pass
