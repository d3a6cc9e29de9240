"""Each encoding's bytes and score on each test image, kept in results/ so that a run goes on where it stopped."""

import subprocess
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import fx

import profiler
from benchmarks.common import SPLITPLAN
from profiler.graph.network import crossing_nodes, find_head
from profiler.halves.payloads import CutCodec
from profiler.inputs.images import load_images
from profiler.loading.subject import ImageInputs
from profiler.measurement.accuracy import Evaluator, to_scores
from profiler.measurement.batching import Batcher, Samples
from splitcore.profile import Profile


@dataclass(frozen=True)
class Trial:
    cut: str
    encoding: str
    sent_bytes: np.ndarray  # [images]
    tallies: Mapping[str, np.ndarray]  # by measure: [images, 2], what was kept and what there was to keep

    @property
    def family(self) -> str:
        """What differs only in its size."""
        return "int" if self.encoding.startswith("int") else self.encoding.partition("-")[0]


def mean_trials(profile: Profile) -> list[Trial]:
    """A profile's encodings, as `Case.trials` gives them. It keeps only means, so each is as of one image."""
    found = [("input", "float32", float(profile.cuts[0].upload_bytes), profile.accuracy)]
    found += [(cut.name, x.name, x.upload_bytes, x.accuracy) for cut in profile.cuts for x in cut.encodings]
    return [
        Trial(cut, name, np.array([sent_bytes]), {profile.accuracy_metric: np.array([[accuracy, 1]])})
        for cut, name, sent_bytes, accuracy in found
    ]


@dataclass
class Case:
    name: str
    model: str
    data: Path
    folder: Path  # for what is made and measured
    codecs: Mapping[str, str]  # for each cut, with spaces between
    learned: Mapping[str, str] = field(default_factory=dict)  # for each cut, `compress`'s flags
    flags: Mapping[str, str] = field(default_factory=dict)  # `weights`, `normalization` and `resize`

    @cached_property
    def subject(self) -> profiler.Subject:
        weights, normalization = map(self.flags.get, ("weights", "normalization"))
        resize = self.flags.get("resize")
        return profiler.load_model(self.model, weights, normalization=normalization, photos=self.data, resize=resize)

    @cached_property
    def bottlenecks(self) -> dict[str, profiler.Bottleneck]:
        return {cut: profiler.Bottleneck.load(self._bottleneck(cut, how)) for cut, how in self.learned.items()}

    @cached_property
    def splitter(self) -> profiler.Splitter:
        return self.subject.splitter(bottlenecks=list(self.bottlenecks.values()))

    @cached_property
    def test_set(self) -> tuple[ImageInputs, Sequence[int] | None]:
        images, subject = load_images(self.data), self.subject
        assert images
        images = images.fitted(subject.class_count(), None, subject.classes)
        return ImageInputs(subject, images), images.labels

    def trials(self) -> list[Trial]:
        """The unsplit model's is first."""
        ways = {cut: names.split() for cut, names in self.codecs.items()}
        ways["input"].insert(0, "float32")
        for cut, bottleneck in self.bottlenecks.items():
            ways[cut] += bottleneck.names
        for cut, names in ways.items():
            missing = [name for name in names if not self._file(cut, name).exists()]
            for trial in self._measured(cut, missing) if missing else ():
                self.folder.mkdir(parents=True, exist_ok=True)
                np.savez(self._file(cut, trial.encoding), trial.sent_bytes, allow_pickle=False, **trial.tallies)
        found = [(cut, name, dict(np.load(self._file(cut, name)))) for cut, names in ways.items() for name in names]
        return [Trial(cut, name, arrays.pop("arr_0"), arrays) for cut, name, arrays in found]

    def halves(self, cut: str) -> tuple[Callable[[Samples], Samples], Callable[[Samples], Any]]:
        """Without their coders."""
        splitter, batcher, nodes = self.splitter, self._batcher, self._crossing(cut)
        return batcher.function(splitter.network.captured.inputs, nodes), to_scores(splitter, batcher, nodes, cut)

    def cut_codec(self, cut: str, encoding: str) -> CutCodec:
        plain = [self.splitter.network.codec(node, "float32") for node in self._crossing(cut)]
        return self.splitter.codec_table.at(cut, encoding, plain)

    @cached_property
    def _batcher(self) -> Batcher:
        return Batcher(self.splitter.network)

    def _crossing(self, cut: str) -> list[fx.Node]:
        return crossing_nodes(self.splitter.network, find_head(self.splitter.network, cut))

    def _file(self, cut: str, encoding: str) -> Path:
        return self.folder / f"{self.name}-{cut}-{encoding}.npz"

    def _bottleneck(self, cut: str, how: str) -> Path:
        if not (out := self.folder / f"{self.name}-{cut}.safetensors").exists():
            flags = [word for name, value in self.flags.items() for word in (f"--{name}", value)]
            words = "--cut", cut, "--data", self.data, "--threads", 1, "--minutes", 240, *how.split(), "--out", out
            subprocess.run([*SPLITPLAN, "compress", self.model, *flags, *map(str, words)], check=True)
        return out

    @torch.no_grad()
    def _measured(self, cut: str, names: Sequence[str]) -> Iterator[Trial]:
        """With real streams, and the evaluators that a profile has: the labels, and the unsplit model."""
        (inputs, labels), splitter, model = self.test_set, self.splitter, self.subject.model
        (head, tail), size = self.halves(cut), self._batcher.size
        evaluators = [Evaluator(model, splitter, given) for given in [labels] * bool(labels) + [None]]
        cut_codecs = {name: self.cut_codec(cut, name) for name in names}
        sent_bytes = defaultdict[str, list[int]](list)
        tallies = defaultdict[tuple[str, str], list[np.ndarray]](list)
        for start in range(0, len(inputs), size):
            crossing = head([inputs[at].tensors for at in range(start, min(start + size, len(inputs)))])
            wanted = tail(crossing)
            truths = [evaluator.targets(wanted, start) for evaluator in evaluators]
            for name, cut_codec in cut_codecs.items():
                payloads = [cut_codec.send(sample) for sample in crossing]
                sent_bytes[name] += [sum(tensor.nbytes for tensor in payload) for payload in payloads]
                found = wanted if cut_codec.lossless else tail([cut_codec.receive(payload) for payload in payloads])
                for evaluator, truth in zip(evaluators, truths, strict=True):
                    pairs = zip(found, truth, strict=True)
                    tallies[name, evaluator.metric] += [evaluator.tally([one], [right])[:, 0] for one, right in pairs]
        for name in names:
            by_measure = {evaluator.metric: np.array(tallies[name, evaluator.metric]) for evaluator in evaluators}
            yield Trial(cut, name, np.array(sent_bytes[name]), by_measure)
