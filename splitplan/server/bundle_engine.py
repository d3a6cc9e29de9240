"""The engine for a bundle: its stages and decoders on onnxruntime. No torch."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from profiler.halves.lru_cache import LruCache
from profiler.halves.onnx_stages import Stage, Values, run_stages
from splitcore.engines import ONNXRUNTIME, TORCH
from splitcore.errors import InputError
from splitplan.runtime.bundle import Bundle
from splitplan.runtime.onnx_halves import Graphs, check_arrays, pack, unpack
from splitplan.server.engine import Engine, Tail


class BundleEngine(Engine):
    name = ONNXRUNTIME

    def __init__(self, bundle: Bundle, engine: str | None, device: str) -> None:
        self.backend, manifest = bundle.device, bundle.manifest
        if engine == TORCH or device != "cpu":
            raise InputError("a bundle runs on onnxruntime, on the CPU; serve its model for --engine torch or --device")
        if not manifest.has_tail:
            raise InputError(f"{self.backend.folder} has no tail to serve; export it without --no-tail")
        if manifest.tails is None:
            raise InputError(f"{self.backend.folder} is from an earlier release, and has no decoders; export it again")
        self.fingerprint, self.settings = manifest.fingerprint, manifest.settings
        self.tails = {(each.cut, each.encoding): each for each in manifest.tails}
        self.first_tails = list(self.tails)
        self.decoders = Graphs(self.backend.files, [x.decoder for x in manifest.tails if x.decoder], bundle.threads)
        self.stages = [
            Stage(partial(self.backend.run, each.file), each.takes, each.gives, each.file in manifest.batching)
            for each in manifest.stages
        ]

    def tail(self, cut: str, encoding: str, states: LruCache[Any]) -> Tail:
        return BundleTail(self, cut, encoding)


class BundleTail(Tail):
    def __init__(self, engine: BundleEngine, cut: str, encoding: str) -> None:
        self._engine, self._halves = engine, engine.backend.halves(cut, encoding)
        if self._halves.encoding is None:
            raise InputError("the last cut runs on the device; it has no tail")
        self._described, self._packing = engine.tails[cut, self._halves.encoding], self._halves.packing
        self._stages = engine.stages[self._halves.place.stages :]
        self.batches, self.most_bytes = any(stage.batches for stage in self._stages), self._described.most_bytes
        self.tensors, self.image_shape = len(self._described.parts), engine.backend.image_at(cut)

    def example(self) -> bytes:
        return self._halves.head(*self._engine.backend.example()).body

    def decode(self, body: bytes, resized: bool) -> Values:
        """The shapes are checked in any case: a stage would take a second row for another request's."""
        arrays = unpack(body)
        if self._packing:
            self._packing.check_same_sizes(arrays)
            arrays = self._packing.unpack(arrays)
        check_arrays("the bundle's tail", arrays, self._described.parts)
        if decoder := self._described.decoder:
            arrays = self._engine.decoders.run(decoder, [np.ascontiguousarray(array) for array in arrays])
        return dict(zip(self._halves.place.sends, arrays, strict=True))

    def predict(self, inputs: Sequence[Values], resized: bool) -> Sequence[Values]:
        run_stages(self._stages, inputs)
        return inputs

    def encode(self, output: Values) -> bytes:
        return pack([output[each.tensor] for each in self._engine.backend.manifest.outputs])
