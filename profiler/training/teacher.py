"""The frozen model around a cut: what crosses it, and how far a damaged copy of that moves the later results."""

from collections.abc import Sequence

import torch
from torch import fx

from profiler.graph.network import TracedNetwork, crossing_nodes, find_head, offered_heads
from profiler.measurement.batching import Batcher, Samples
from splitcore.errors import InputError

_FEWEST_VALUES = 64  # a smaller tensor crosses as it is
_MASK_VALUE = 1e8  # and so does one that holds as much as this
# An intermediate activation counts for this much of the error, and for more of the loss: its gradient is far steadier.
_MIDDLE_SHARE, _MIDDLE_SHARE_OF_LOSS = 0.2, 0.85


class Teacher:
    """`coded` lists the places, among the tensors that cross, of those that get a bottleneck."""

    def __init__(self, network: TracedNetwork, cut: str) -> None:
        head = find_head(network, cut)
        if len(head) == len(network.groups):
            raise InputError(f"the cut {cut!r} is all on the device, so nothing crosses it")
        self.crossing = crossing_nodes(network, head)
        values = network.module(network.captured.inputs, self.crossing)(*network.captured.example.copy().tensors)
        codable = [place for place, node in enumerate(self.crossing) if _is_codable(network, node)]
        self.coded = [place for place in codable if values[place].abs().max() < _MASK_VALUE]
        if not self.coded:
            raise InputError(f"no feature map or token sequence crosses the cut {cut!r}; choose another")
        middle, last = _targets(network, head)
        middle, last = (middle, last) if last else ([], [self.crossing[place] for place in self.coded])
        self._shares, self._loss_shares = (
            _shares(share, len(middle), len(last)) for share in (_MIDDLE_SHARE, _MIDDLE_SHARE_OF_LOSS)
        )
        self.variances: list[float] = []
        batcher = Batcher(network)
        self.batch = batcher.size
        self.head = batcher.function(network.captured.inputs, self.crossing)
        self._tail = batcher.function(self.crossing, [*middle, *last])

    def tensors(self, crossing: Samples) -> list[torch.Tensor]:
        """Each tensor that gets a bottleneck, as a batch."""
        return [torch.cat([sample[place] for sample in crossing]).float() for place in self.coded]

    def results(self, crossing: Samples, replacements: Sequence[torch.Tensor] | None = None) -> list[torch.Tensor]:
        """What is compared, each as [samples, values]. `replacements` stand in for what `tensors` gave."""
        samples = [list(sample) for sample in crossing]
        for place, batch in zip(self.coded, replacements or [], strict=bool(replacements)):
            for sample, tensor in zip(samples, batch.chunk(len(samples)), strict=True):
                sample[place] = tensor.to(sample[place].dtype)
        return [torch.stack(column).flatten(1).float() for column in zip(*self._tail(samples), strict=True)]

    def calibrate(self, results: Sequence[Sequence[torch.Tensor]]) -> None:
        """Errors count relative to how much each result varies between samples."""
        self.variances = [float(torch.cat(column).var(0).sum()) for column in zip(*results, strict=True)]
        if not any(0 < variance < torch.inf for variance in self.variances):
            raise InputError(
                "the model gives the same or no finite result for all these inputs; nothing can be learned"
            )

    def weighted(self, results: Sequence[torch.Tensor], for_loss: bool = False) -> torch.Tensor:
        """[samples, values], in which a squared distance is the relative error, or the loss."""
        scaled = zip(results, self._loss_shares if for_loss else self._shares, self.variances, strict=True)
        return torch.cat(
            [each * (share / spread) ** 0.5 for each, share, spread in scaled if 0 < spread < torch.inf], 1
        )

    def sensitivities(self, crossing: Samples, tensors: Sequence[torch.Tensor]) -> Sequence[torch.Tensor]:
        """Random gradients for `tensors`, whose covariance says what error a small change of them causes."""
        try:
            results = self.weighted(self.results(crossing, tensors))
            return torch.autograd.grad(results, tensors, torch.randn_like(results), materialize_grads=True)
        except RuntimeError as error:
            raise InputError(f"no gradient passes through the model's tail: {str(error).splitlines()[0]}") from error

    def error(
        self, found: Sequence[torch.Tensor], wanted: Sequence[torch.Tensor], for_loss: bool = False
    ) -> torch.Tensor:
        return self.weighted([one - other for one, other in zip(found, wanted, strict=True)], for_loss).square().sum(1)


def _shares(middle_share: float, middle: int, last: int) -> list[float]:
    """For each of so many intermediate activations, and then of so many results."""
    shares = [middle_share / middle for _ in range(middle)]
    return shares + [(1 - sum(shares)) / last] * last


def _is_smooth(network: TracedNetwork, node: object) -> bool:
    if not isinstance(node, fx.Node) or network.counts.result[node] is None:
        return False
    part = network.part(node)
    return part.static and part.dtype.is_floating_point


def _is_codable(network: TracedNetwork, node: fx.Node) -> bool:
    shape = network.part(node).shape
    return _is_smooth(network, node) and len(shape) > 1 and torch.Size(shape).numel() >= _FEWEST_VALUES


def _targets(network: TracedNetwork, head: frozenset[str]) -> tuple[list[fx.Node], list[fx.Node]]:
    """The tensors at a cut two thirds of the way through the tail, and the results.

    Results that are not smooth, such as a detector's boxes, give way to the last cut whose tensors all are.
    """
    later = [other for other in offered_heads(network).values() if head < other and len(other) < len(network.groups)]
    crossing = {other: crossing_nodes(network, other) for other in later}
    later = [other for other in later if all(network.part(node).static for node in crossing[other])]
    smooth = {other: [node for node in crossing[other] if _is_codable(network, node)] for other in later}
    later = [other for other in later if smooth[other]]
    last = [] if network.captured.branch else [node for node in network.captured.outputs if _is_smooth(network, node)]
    if not later:
        return [], last
    aim_flops = (network.graph.flops(head) + 2 * network.graph.flops(later[-1])) / 3
    middle = min(later, key=lambda other: abs(network.graph.flops(other) - aim_flops))
    return smooth[middle], last or smooth[later[-1]]
