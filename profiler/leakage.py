"""What a split option gives away: how well a decoder rebuilds the picture from what is sent."""

import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch

from profiler.bottlenecks.bottleneck import fingerprint
from profiler.codec_registry import LEARNED, rate_factor_of
from profiler.graph.network import TracedNetwork, check_profile_fits, crossing_nodes, find_head, offered_heads
from profiler.halves.splitter import Splitter
from profiler.measurement.batching import Batcher, Samples
from profiler.measurement.reconstruction import FEWEST_PICTURES, SHOWN, Pictures, Reconstruction
from profiler.measurement.timing import using_threads
from profiler.training.feature_maps import Layout, feature_map
from profiler.training.inversion import Decoder, cpu_s, train
from splitcore.errors import InputError, InputWarning
from splitcore.profile import Attack, Cut, Encoding, Profile
from splitcore.progress import Progress, silent

ENOUGH_STEPS = 500

_GATHERING_SHARE = 0.35  # of the budget, for running the head and the encoding
_KEPT_BYTES = 2**29  # of feature maps
_SAMPLED = 256  # maps, for their mean and deviation
_MOST_UNPLACED = 4096
_SETTLED_SSIM, _SETTLED_SHARE = 0.03, 0.2  # the most that the second half may add: outright, or of all that was learned
_EXACT = "float32"


class Reconstructions(NamedTuple):
    originals: np.ndarray
    mean_picture: Reconstruction
    by_option: dict[tuple[str, str], Reconstruction]


def measure_leakage(
    splitter: Splitter,
    profile: Profile,
    inputs: Sequence[Any],
    *,
    unseen: Sequence[Any] | None = None,
    cuts: Sequence[str] | None = None,
    minutes: float = 1,
    threads: int | None = None,
    progress: Progress = silent,
) -> Reconstructions:
    """Train a decoder from each split option back to the picture, and write its scores into the profile.

    Args:
        splitter: The model, with any bottlenecks that the profile lists. Its first input is a picture.
        profile: The same model's. Its leakages are replaced. An option for which the budget is too small gets none.
        inputs: Pictures to learn from, each laid out as the example.
        unseen: Others, to score on. By default the last of `inputs` are held out.
        cuts: Where to measure, in every encoding that the profile lists there; by default, at all. A bottleneck's
            encodings are measured wherever it is.
        minutes: The budget for each cut and encoding, in CPU time of the calling thread.
        threads: CPU threads; by default, torch's present number.
        progress: As for `profile`.

    Returns:
        A few `originals`; and the `mean_picture` and `by_option`, each with its `leakage` and its rebuilt `pictures`.

    Raises:
        InputError: The input is no picture, the pictures are too few, or the profile is another model's.
    """
    with using_threads(threads):
        return LeakageMeter(splitter, inputs, unseen, cuts, minutes).measure(profile, progress)


class _Target:
    """One encoding at one cut, and the best attack on it so far."""

    def __init__(self, splitter: Splitter, cut: str, encoding: str, guess: Reconstruction) -> None:
        network = splitter.network
        self.name, self.head = f"{cut} as {encoding}", find_head(network, cut)
        self.nodes = crossing_nodes(network, self.head)
        self.codec = splitter.codec_table.at(cut, encoding, network.plain_codecs(self.nodes))
        self.best, self.objection = guess, ""  # why its own attack proves nothing
        self.rebuild: Callable[[Samples], torch.Tensor] | None = None  # from what the server receives

    def received(self, crossing: Samples) -> Samples:
        return crossing if self.codec.lossless else [self.codec.receive(self.codec.send(each)) for each in crossing]


@dataclass
class _Inverse:
    """From the tensors that the server receives to the picture."""

    layouts: dict[int, Layout]  # of those that depend on the picture, by their place

    def maps(self, received: Samples) -> torch.Tensor:
        batches = [torch.stack([sample[place].flatten() for sample in received]) for place in self.layouts]
        return feature_map(list(self.layouts.values()), [each.float().nan_to_num(0, 0, 0) for each in batches])


class LeakageMeter:
    """Making one refuses all that cannot be measured, before any training."""

    def __init__(
        self,
        splitter: Splitter,
        inputs: Sequence[Any],
        unseen: Sequence[Any] | None,
        cuts: Sequence[str] | None,
        minutes: float,
    ) -> None:
        if not 0 < minutes < math.inf:
            raise InputError(f"the time budget must be above 0, found {minutes}")
        self._splitter, self._network, self._minutes = splitter, splitter.network, minutes
        self._heads = _asked_heads(splitter.network, cuts)
        self._pictures, self._batcher = Pictures(splitter, inputs, unseen), Batcher(splitter.network)
        self._learned_from = 0

    def measure(self, profile: Profile, progress: Progress) -> Reconstructions:
        network, pictures = self._network, self._pictures
        check_profile_fits(profile, network)
        if profile.fingerprint not in (None, ours := fingerprint(network)):
            raise InputError(
                f"the profile of {profile.model} was measured with other weights, or another normalization"
            )
        entries = list(self._entries(profile))
        keys = dict.fromkeys(key for *_, key in entries)
        targets = {key: _Target(self._splitter, *key, pictures.guess) for key in keys}
        with torch.random.fork_rng(devices=[]), torch.no_grad():
            for number, target in enumerate(targets.values(), 1):
                torch.default_generator.manual_seed(0)
                self._attack(target, f"Leakage of {target.name} ({number} of {len(targets)}), per cent", progress)
            self._pass_back(list(targets.values()), progress)
        for cut in profile.cuts:
            cut.leakage = None
            for codec in cut.encodings:
                codec.leakage = None
        shown = {}
        for entry, name, key in entries:
            if not targets[key].objection:
                entry.leakage, shown[key[0], name] = targets[key].best.leakage, targets[key].best
        for target in (each for each in targets.values() if each.objection):
            warnings.warn(f"no leakage is recorded for {target.name}: {target.objection}", InputWarning, 3)
        counts = {"training_pictures": self._learned_from, "test_pictures": len(pictures.tested)}
        profile.attack = Attack(mean_picture=pictures.guess.leakage, minutes=self._minutes, **counts)
        profile.fingerprint = ours
        return Reconstructions(pictures.originals[:SHOWN].numpy(), pictures.guess, shown)

    def _entries(self, profile: Profile) -> Iterator[tuple[Cut | Encoding, str, tuple[str, str]]]:
        """Where a figure goes, its encoding, and its target. A cut's lossless encodings have one target."""
        for cut in profile.cuts[:-1]:
            if is_asked := find_head(self._network, cut.name) in self._heads:
                yield cut, profile.encoding, (cut.name, profile.encoding)
            for codec in cut.encodings:
                is_video = rate_factor_of(codec.name) is not None  # unrelated pictures make no stream
                if (is_asked and not is_video) or codec.name.startswith(LEARNED):
                    yield codec, codec.name, (cut.name, _EXACT if codec.lossless else codec.name)

    def _attack(self, target: _Target, stage: str, progress: Progress) -> None:
        progress(stage, 0, 100)
        network, pictures, size = self._network, self._pictures, self._batcher.size
        if not all(network.part(node).static and not network.part(node).dtype.is_complex for node in target.nodes):
            target.objection = "the decoder takes only real tensors of one size"
            return
        head = self._batcher.function(network.captured.inputs, target.nodes)
        tested = [x for batch in _chunks(pictures.tested, size) for x in target.received(head(batch))]
        if (first := network.captured.inputs[0]) in target.nodes:
            place = target.nodes.index(first)
            self._try(target, lambda received: pictures.pixels([[each[place]] for each in received]), tested)
            if target.best.leakage.ssim == 1:
                return
        varying = [at for at, x in enumerate(tested[0]) if any(not torch.equal(x, each[at]) for each in tested)]
        if not varying:
            return
        inverse = _Inverse({place: Layout.of(network, target.nodes[place]) for place in varying})
        unplaced = sum(len(layout.unplaced) for layout in inverse.layouts.values())
        if unplaced > _MOST_UNPLACED:
            target.objection = f"the decoder cannot tell where {unplaced:,} of its values lie in the picture"
            return
        began_s, budget_s = cpu_s(), 60 * self._minutes
        decoder, maps, originals = self._gathered(lambda batch: inverse.maps(target.received(head(batch))))
        self._learned_from = max(self._learned_from, len(maps))

        def ssim_now() -> float:
            self._try(target, lambda received: decoder.rebuild(inverse.maps(received)), tested)
            return target.best.leakage.ssim

        steps, halfway = 0, None
        for done in train(decoder, maps, originals, budget_s - (cpu_s() - began_s)):
            progress(stage, int(100 * done), 100)
            steps += 1
            if halfway is None and done > 0.5:
                halfway = ssim_now()
        ssim, guessed = ssim_now(), pictures.guess.leakage.ssim
        if steps < ENOUGH_STEPS:
            target.objection = (
                f"{self._minutes:g} minutes were enough for only {steps:,} of the {ENOUGH_STEPS} steps that a decoder "
                "needs at least; raise --leakage-minutes"
            )
        elif halfway is not None and ssim - halfway > max(_SETTLED_SSIM, _SETTLED_SHARE * (ssim - guessed)):
            rise = f"its SSIM rose from {halfway:.2f} to {ssim:.2f} in the second half"
            target.objection = f"the decoder was still learning, as {rise}; raise --leakage-minutes"
        elif len(maps) < unplaced and all(layout.cells is None for layout in inverse.layouts.values()):
            target.objection = f"a vector of {unplaced:,} values needs as many pictures, and it had {len(maps):,}"

    def _gathered(self, maps_of: Callable[[Samples], torch.Tensor]) -> tuple[Decoder, torch.Tensor, torch.Tensor]:
        """A new decoder, with as many prepared maps and their pictures as there is time and memory for."""
        ends_s, pictures = cpu_s() + _GATHERING_SHARE * 60 * self._minutes, self._pictures
        maps, originals, count = [], [], 0
        for batch in filter(None, pictures.batches(self._batcher.size)):
            maps.append(maps_of(batch))
            originals.append(pictures.pixels(batch))
            count += len(batch)
            is_full = count * max(maps[0][0].nbytes, originals[0][0].nbytes) > _KEPT_BYTES
            if count >= FEWEST_PICTURES and (is_full or cpu_s() > ends_s):
                break
        decoder = Decoder(torch.cat(maps[: math.ceil(_SAMPLED / len(maps[0])) + 1]), originals[0].shape[1:])
        for index, each in enumerate(maps):
            maps[index] = decoder.prepared(each)
        return decoder, torch.cat(maps), torch.cat(originals)

    def _try(self, target: _Target, rebuild: Callable[[Samples], torch.Tensor], tested: Samples) -> None:
        found = self._pictures.score(torch.cat([rebuild(batch) for batch in _chunks(tested, self._batcher.size)]))
        if found.leakage.ssim > target.best.leakage.ssim:
            target.best, target.rebuild = found, rebuild

    def _pass_back(self, targets: Sequence[_Target], progress: Progress) -> None:
        """A server can go on to any later cut and encoding, and use the decoder for that.

        From exact tensors it gets the very same pictures. From lossy ones, the best such decoder is tried.
        """
        network = self._network
        for done, target in enumerate(sorted(targets, key=lambda each: (-len(each.head), each.codec.lossless))):
            progress("Trying the decoders of later cuts", done, len(targets))
            later = max((each for each in targets if each.head >= target.head), key=lambda x: x.best.leakage.ssim)
            if not later.rebuild or later.best.leakage.ssim <= target.best.leakage.ssim or target.objection:
                continue
            through = _through(self._batcher.function(target.nodes, later.nodes), later, later.rebuild)
            if target.codec.lossless:
                target.best, target.rebuild = later.best, through
            else:
                head = self._batcher.function(network.captured.inputs, target.nodes)
                batches = _chunks(self._pictures.tested, self._batcher.size)
                self._try(target, through, [x for batch in batches for x in target.received(head(batch))])


def _through(
    layers: Callable[[Samples], Samples], later: _Target, rebuild: Callable[[Samples], torch.Tensor]
) -> Callable[[Samples], torch.Tensor]:
    return lambda received: rebuild(later.received(layers(received)))


def _chunks(samples: Samples, size: int) -> Iterator[Samples]:
    return (samples[start : start + size] for start in range(0, len(samples), size))


def _asked_heads(network: TracedNetwork, cuts: Sequence[str] | None) -> set[frozenset[str]]:
    sending = set(list(offered_heads(network).values())[:-1])
    asked = [cuts] if isinstance(cuts, str) else cuts
    if missing := [name for name in asked or () if find_head(network, name) not in sending]:
        raise InputError(f"{missing[0]!r} is not one of the profile's cuts that send something")
    return sending if asked is None else {find_head(network, name) for name in asked}
