"""What a clip adds to the measuring of encodings: a codec with a state, and frames that are skipped."""

import time
from collections.abc import Callable, Sequence
from statistics import fmean, median
from typing import Any

import numpy as np
import torch

from profiler.codec_registry import rate_factor_of
from profiler.encodings import h264
from profiler.encodings.codecs import Codec
from profiler.halves import payloads
from profiler.inputs.changes import ChangeGate
from profiler.measurement.batching import Samples

THRESHOLDS = 0.005, 0.01, 0.02  # at which skipping is measured, unless one is asked for


class VideoCodec:
    """As a `CutCodec`, for frames in their order. Each is timed as it passes, since none can be coded twice."""

    lossless = False

    def __init__(self, name: str, image: Codec, frame_rate_hz: float, encoder: str) -> None:
        self.name, self._image, shape = name, image, image.tensor.shape
        self._encoder = h264.Encoder(shape, rate_factor_of(name) or 0, frame_rate_hz, encoder)
        self._decoder = h264.Decoder(shape)
        self._encode_ms, self._decode_ms = list[float](), list[float]()
        self._key_bytes, self._other_bytes = list[int](), list[int]()

    def send(self, tensors: Sequence[torch.Tensor]) -> tuple[torch.Tensor, ...]:
        pixels, began_s = payloads.encode([self._image], tensors)[0].numpy(force=True), time.perf_counter()
        sent = (coded := self._encoder.encode(pixels)).to_bytes()
        self._encode_ms.append(1e3 * (time.perf_counter() - began_s))
        (self._key_bytes if coded.is_key else self._other_bytes).append(len(sent))
        return (torch.frombuffer(bytearray(sent), dtype=torch.uint8),)

    def receive(self, payload: Sequence[torch.Tensor]) -> list[torch.Tensor]:
        began_s = time.perf_counter()
        pixels = self._decoder.decode(h264.CodedFrame.from_bytes(payload[0].numpy().tobytes()))
        self._decode_ms.append(1e3 * (time.perf_counter() - began_s))
        return payloads.decode([self._image], [torch.from_numpy(pixels)])

    def facts(self, flops_per_ms: float) -> dict[str, float]:
        """Keys of its `Encoding`."""
        encode_ms, decode_ms = median(self._encode_ms), median(self._decode_ms)
        return {
            "encode_ms": round(encode_ms, 4),
            "decode_ms": round(decode_ms, 4),
            "encode_flops": round(encode_ms * flops_per_ms),
            "decode_flops": round(decode_ms * flops_per_ms),
            "upload_bytes_p95": round(float(np.percentile(self._other_bytes or self._key_bytes, 95)), 2),
            "key_frame_bytes": fmean(self._key_bytes),
            "key_frame_share": len(self._key_bytes) / len(self._encode_ms),
        }


class Skipper:
    """Follows a clip from batch to batch, as a client with `--skip-unchanged` would."""

    def __init__(self, threshold: float, std: Sequence[float]) -> None:
        self.threshold, self._gate = threshold, ChangeGate(threshold, std)
        self.skipped = 0
        self.tallies: Any = 0  # those of the unsplit model behind the gate
        self._skips: list[bool] = []
        self._last: dict[object, Any] = {}

    def look_at(self, batch: Samples) -> None:
        self._skips = [self._gate.skips(sample[0].float().numpy(force=True)) for sample in batch]
        self.skipped += sum(self._skips)

    def answers(self, whose: object, batch: Samples, answered: Callable[[Samples], Samples]) -> Samples:
        """Only the frames that are not skipped are `answered`. The others get the last answer of `whose` again."""
        sent = [sample for sample, skips in zip(batch, self._skips, strict=True) if not skips]
        fresh, found = iter(answered(sent) if sent else ()), []
        for skips in self._skips:
            self._last[whose] = self._last[whose] if skips else next(fresh)
            found.append(self._last[whose])
        return found
